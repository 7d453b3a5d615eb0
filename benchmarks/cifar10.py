"""The paper's CIFAR-10 table at a quarter of its schedule, or with --full at all of it.

DATA holds `cifar10`.
"""

from collections.abc import Iterator
from statistics import mean

from experiment import Experiment, Result, Run, machines, mean_and_deviation, summary
from tables import markdown

QUARTER = 4883  # steps, or 25 epochs
PAPER = {"Dense": "", "1 unit": "82.9", "2 units": "83.3", "4 units": "83.8", "6 units": "84.1"}
SHOWN_VALIDATIONS = 1, 3, 9  # of twelve; the ninth is the last before the learning rate drops


def train(run: Run) -> Result:
    config, options = "cifar10/shallow_dense", {}
    if run.variant != "Dense":
        config = "cifar10/shallow_dau"
        options = {"model.backbone.conv_cfg.units": int(run.variant.split()[0])}
    iters = None if run.is_full_size else QUARTER
    data = run.data / "cifar10"
    return summary(run.train(config, data_root=data, iters=iters, cfg_options=options))


def tables(results: dict[str, list[Result]]) -> Iterator[tuple[str, str]]:
    curve = next(iter(results.values()))[0]["curves"]["score"]
    header = ["Convs", "Parameters", *(f"Step {curve[n - 1][0]:,}" for n in SHOWN_VALIDATIONS)]
    header += ["Final top-1", "The paper's", "Seeds"]
    rows = []
    for variant, runs in results.items():
        curves = [run["curves"]["score"] for run in runs]
        early = [f"{mean(c[n - 1][1] for c in curves):.1f}" for n in SHOWN_VALIDATIONS]
        final = mean_and_deviation([run["score"] for run in runs])
        rows.append(
            [variant, f"{runs[0]['parameters']:,}", *early, final, PAPER[variant], str(len(runs))]
        )
    yield "cifar10", f"{markdown(header, rows)}\n\nTrained on {machines(results)}."


EXPERIMENT = Experiment("cifar10", list(PAPER), train, tables)

if __name__ == "__main__":
    EXPERIMENT.main(__doc__)
