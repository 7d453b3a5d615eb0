"""custom/dinov2_dau on a GPU, where the backbone sees each patch afresh, and no stored features."""

from collections.abc import Iterator

from experiment import Experiment, Result, Run, machines, mean_and_deviation, summary
from scores import FOLDERS
from tables import markdown

VARIANTS = [f"dinov2_{side} on {data}" for data in ("CamVid", "VOC") for side in ("dau", "dilated")]


def train(run: Run) -> Result:
    network, _, data = run.variant.split()
    config = f"{'camvid' if data == 'CamVid' else 'custom'}/{network}"
    return summary(run.train(config, data_root=run.data / FOLDERS[data.lower()]))


def tables(results: dict[str, list[Result]]) -> Iterator[tuple[str, str]]:
    rows = [
        [variant, mean_and_deviation([run["score"] for run in runs]), str(len(runs))]
        for variant, runs in results.items()
    ]
    yield (
        "dinov2_gpu",
        f"{markdown(['', 'mIoU', 'Seeds'], rows)}\n\nTrained on {machines(results)}.",
    )


if __name__ == "__main__":
    Experiment("dinov2_gpu", VARIANTS, train, tables).main(__doc__)
