"""What the experiments share. Each trains the runs that its results file lacks, and adds them."""

import argparse
import json
import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from flags import training_parser
from scipy.stats import ttest_ind
from tables import hardware

import dau_seg
from dau_seg._device import choose_device, has_bfloat16
from dau_seg.cli._arguments import add_device, add_options

RESULTS = Path(__file__).parent / "results"
HELD_OUT = "voc_test"  # under DATA: further validation images, on which no recipe was chosen
Result = dict[str, Any]  # a line of a results file


def _rounded(value: Any) -> Any:
    return json.loads(json.dumps(value), parse_float=lambda text: round(float(text), 3))


@dataclass
class Run:
    """One seed of one variant. It may train in several stages."""

    variant: str
    seed: int
    arguments: argparse.Namespace
    seconds: float = 0.0

    @property
    def data(self) -> Path:
        return self.arguments.data

    @property
    def is_full_size(self) -> bool:
        return self.arguments.full

    @property
    def uses_amp(self) -> bool:
        return has_bfloat16(choose_device(self.arguments.device))

    @property
    def folder(self) -> Path:
        name = f"{self.variant}-{self.seed}"
        name += "-full" if self.is_full_size else ""
        name += f"-{self.arguments.iters}" if self.arguments.iters else ""
        return self.arguments.work_dir / name.replace(" ", "_")

    def train(self, config: Any, folder: Path | None = None, **flags: Any) -> dict[str, Any]:
        """Train, or resume. ``flags`` are those of ``dau_seg.train``."""
        folder, given = folder or self.folder, self.arguments
        flags["cfg_options"] = flags.get("cfg_options", {}) | (given.cfg_options or {})
        flags["iters"] = given.iters or flags.get("iters")
        is_resumed, start = folder.exists(), time.process_time()
        metrics = dau_seg.train(
            config,
            work_dir=folder,
            seed=self.seed,
            device=given.device,
            amp=self.uses_amp,
            resume=True,
            **flags,
        )
        estimate = metrics["iter"] * metrics["seconds_per_step"]
        self.seconds += estimate if is_resumed else time.process_time() - start
        return metrics

    def held_out_miou(self) -> float | None:
        if not (self.data / HELD_OUT).is_dir():
            return None
        return dau_seg.evaluate(
            self.folder,
            data_root=self.data / HELD_OUT,
            work_dir=self.folder / HELD_OUT,
            device=self.arguments.device,
        )["mIoU"]


def summary(metrics: dict[str, Any]) -> Result:
    """What is kept of a run's ``metrics.json``."""
    curves = {k: v for k, v in metrics["history"].items() if k not in ("loss", "seconds")}
    return dict(
        score=metrics["history"]["score"][-1][1],
        classes=list(metrics.get("per_class_iou", {}).values()),
        steps=metrics["iter"],
        parameters=metrics["parameters"],
        curves=curves,
    )


def mean_and_deviation(values: Sequence[float | None]) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return "not run"
    return f"{mean(known):.1f}" + (f" ± {stdev(known):.1f}" if len(known) > 1 else "")


def margin(runs: Sequence[Result], baseline: Sequence[Result], key: str) -> str:
    """The difference of the means, with the p-value of Welch's t-test over the seeds."""
    own, other = ([r[key] for r in side if r.get(key) is not None] for side in (runs, baseline))
    if runs is baseline or not (own and other):
        return ""
    text = f"{mean(own) - mean(other):+.1f}"
    if min(len(own), len(other)) > 1:
        p_value = ttest_ind(own, other, equal_var=False).pvalue
        text += " (p < 0.01)" if p_value < 0.01 else f" (p = {p_value:.2f})"
    return text


def machines(results: dict[str, list[Result]]) -> str:
    return "; ".join(dict.fromkeys(run["machine"] for runs in results.values() for run in runs))


@dataclass(frozen=True)
class Experiment:
    """Scores are those after the last step, and no checkpoint is chosen by them."""

    name: str
    variants: Sequence[str]
    train: Callable[[Run], Result]
    tables: Callable[[dict[str, list[Result]]], Iterator[tuple[str, str]]]  # names and texts

    def _path(self, is_full_size: bool) -> Path:
        return RESULTS / f"{self.name}{'_full' if is_full_size else ''}.jsonl"

    def results(self, is_full_size: bool = False) -> dict[str, list[Result]]:
        """The runs of each variant that has any, in the order of their seeds."""
        path = self._path(is_full_size)
        runs = map(json.loads, path.read_text().splitlines() if path.exists() else [])
        found: dict[str, list[Result]] = {variant: [] for variant in self.variants}
        for run in sorted(runs, key=lambda run: run["seed"]):
            found[run["variant"]].append(run)
        return {variant: runs for variant, runs in found.items() if runs}

    def _add(self, run: Run, result: Result) -> None:
        precision = "bfloat16" if run.uses_amp else "float32"
        machine = f"{hardware(str(choose_device(run.arguments.device)))}, {precision}"
        about = dict(variant=run.variant, seed=run.seed, cpu_minutes=round(run.seconds / 60))
        with self._path(run.is_full_size).open("a") as file:
            print(json.dumps(_rounded(about | result | dict(machine=machine))), file=file)

    def main(self, description: str) -> None:
        parser = training_parser(description, self.name, "VARIANT-SEED", seeds=[1, 2, 3])
        parser.add_argument("--full", action="store_true", help="the full size, for a GPU")
        parser.add_argument("--iters", type=int, help="a trial of so many steps, not recorded")
        add_device(parser)
        add_options(parser)
        arguments = parser.parse_args()
        for seed, variant in product(arguments.seeds, self.variants):
            done = [run["seed"] for run in self.results(arguments.full).get(variant, ())]
            if seed not in done and re.search(arguments.only, f"{variant}-{seed}"):
                result = self.train(run := Run(variant, seed, arguments))
                if not (arguments.iters or arguments.cfg_options):
                    self._add(run, result)
        if results := self.results(arguments.full):
            print(*(text for _, text in self.tables(results)), sep="\n\n")
