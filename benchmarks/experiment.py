"""What the experiments that need a GPU share. Each takes the runs that its results file lacks."""

import argparse
import csv
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from statistics import mean, stdev
from typing import Any, NamedTuple

from flags import training_parser
from tables import hardware, markdown, record

import dau_seg
from dau_seg._device import choose_device
from dau_seg.cli._arguments import add_device, add_options

RESULTS = Path(__file__).parent / "results"


class Experiment(NamedTuple):
    """A table of scores after the last step. Nothing is chosen by them."""

    name: str
    rows: Sequence[str]
    columns: Sequence[str]
    settings: Callable[[str, str, Path], dict[str, Any]]  # `train`'s, for a cell and the data

    def results(self) -> list[dict[str, str]]:
        path = RESULTS / f"{self.name}.csv"
        return list(csv.DictReader(path.read_text().splitlines()))

    def table(self) -> str:
        if not (results := self.results()):
            return "This table is not yet filled: its runs need a GPU."
        cells = defaultdict(list)
        for run in results:
            cells[run["row"], run["column"]].append(float(run["score"]))

        def shown(scores: list[float]) -> str:
            spread = f" ± {stdev(scores):.1f}" if len(scores) > 1 else ""
            return f"{mean(scores):.1f}{spread} ({len(scores)})" if scores else "not run"

        rows = [[row, *(shown(cells[row, c]) for c in self.columns)] for row in self.rows]
        drift = max(abs(float(run["score"]) - float(run["score before"])) for run in results)
        machines = "; ".join(dict.fromkeys(run["machine"] for run in results))
        return (
            f"{markdown(['', *self.columns], rows)}\n\nThe seeds' count is in brackets. Between "
            f"its last two validations, a score moved by at most {drift:.1f}. Run on {machines}."
        )

    def _train(self, row: str, column: str, seed: int, arguments: argparse.Namespace) -> None:
        folder = f"{row}-{column}-{seed}" + (f"-{arguments.iters}" if arguments.iters else "")
        settings = self.settings(row, column, arguments.data)
        settings["cfg_options"] = settings.get("cfg_options", {}) | (arguments.cfg_options or {})
        metrics = dau_seg.train(
            **settings,
            work_dir=arguments.work_dir / folder,
            seed=seed,
            iters=arguments.iters,
            device=arguments.device,
            resume=True,
        )
        if not (arguments.iters or arguments.cfg_options):
            scores = [f"{value:.2f}" for _, value in metrics["history"]["score"]][-2:]
            machine = hardware(str(choose_device(arguments.device)))
            with (RESULTS / f"{self.name}.csv").open("a", newline="") as file:
                result = row, column, seed, scores[-1], scores[0], machine
                csv.writer(file, lineterminator="\n").writerow(result)
            record("results.md", self.name, self.table())

    def main(self, description: str) -> None:
        parser = training_parser(description, self.name, "ROW-COLUMN-SEED", seeds=[1, 2, 3])
        parser.add_argument("--iters", type=int, help="a trial of so many steps, not recorded")
        add_device(parser)
        add_options(parser)
        arguments = parser.parse_args()
        for seed, row, column in product(arguments.seeds, self.rows, self.columns):
            done = {f"{run['row']}-{run['column']}-{run['seed']}" for run in self.results()}
            if (name := f"{row}-{column}-{seed}") not in done and re.search(arguments.only, name):
                self._train(row, column, seed, arguments)
