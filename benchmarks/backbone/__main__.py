"""Run the trials that results/backbone.csv lacks, and write their table into docs/results.md.

    cd benchmarks && python -m backbone DATA --amp

DATA holds CamVid/, VOCdevkit/ and benchmark_RELEASE/. With bfloat16 instructions, a run takes
about a minute on one thread.
"""

import argparse
import csv
import re
import tempfile
from collections import defaultdict
from copy import deepcopy
from functools import cache
from itertools import product
from pathlib import Path
from statistics import mean

import torch
from mmengine import MMLogger
from tables import markdown, record
from torch import nn

from dau_seg.engine.runs import keep_freed_memory

from .features import TASKS, Features, load_features
from .stages import build_stage
from .trial import Job, run_trial

RESULTS = Path(__file__).parent.parent / "results" / "backbone.csv"
FITTED_ON = 320  # patches
FOUR, RATE = "4-4-4-4", 0.003
LOW, MIDDLE, HIGH = (RATE, 0.01, 0.005), (RATE, 0.03, 0.03), (RATE, 0.1, 0.05)
JOBS = {
    "Dense, dilations 1, 2, 2, 2": Job("dense", "1-2-2-2"),
    "Dense, dilations 1, 2, 4, 6": Job("dense", "1-2-4-6"),
    "Dense, 4/9 of the inner channels": Job("narrow", "1-2-2-2"),
    "Dense, 3x1 then 1x3 at 4/9 of the cost": Job("factorised", ""),
    "A unit on each tap, low rates": Job("exact", "", *LOW),
    "A unit on each tap, middle rates": Job("exact", "", *MIDDLE),
    "A unit on each tap, high rates": Job("exact", "", *HIGH),
    "4 units, low rates": Job("fitted", FOUR, *LOW),
    "4 units, middle rates": Job("fitted", FOUR, *MIDDLE),
    "4 units, high rates": Job("fitted", FOUR, *HIGH),
    "4 units, fitted to the weights without images": Job("weights", FOUR, *MIDDLE),
    "4 units, with the dense features as a second loss": Job("fitted", FOUR, *MIDDLE, 1),
    "6 units": Job("fitted", "6-6-6-6", *MIDDLE),
    "9, 4, 3 and 3 units in the four convs": Job("fitted", "9-4-3-3", *MIDDLE),
    "9 units that fade to 4 in each channel": Job("fading", "", *MIDDLE),
    "9 units that fade to 4 on average": Job("fading_freely", "", *MIDDLE),
}
Runs = dict[tuple[Job, str], dict[int, tuple[float, int]]]


def read_runs(path: Path = RESULTS) -> Runs:
    runs: Runs = defaultdict(dict)
    _, *rows = csv.reader(path.read_text().splitlines())
    for form, counts, *numbers, task, seed, score, size in rows:
        runs[Job(form, counts, *map(float, numbers)), task][int(seed)] = float(score), int(size)
    return runs


def table(runs: Runs) -> str:
    rows = []
    for name, job in JOBS.items():
        scores = [[score for score, _ in runs[job, task].values()] for task in TASKS]
        if seeds := min(map(len, scores)):
            size = next(iter(runs[job, "voc"].values()))[1]
            rows.append(
                [name, f"{size / 1e6:.1f}", *(f"{mean(s):.1f}" for s in scores), str(seeds)]
            )
    return markdown(["The last stage", "Parameters, M", "VOC", "CamVid", "Seeds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--only", default="", metavar="REGEX", help="of 'TASK: the row's name'")
    parser.add_argument("--amp", action="store_true", help="train in bfloat16")
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "dau-seg-stage"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    keep_freed_memory()
    MMLogger.get_current_instance().setLevel("ERROR")

    @cache
    def features(task: str) -> Features:
        return load_features(args.data, args.cache, task)

    @cache
    def first_stage(task: str, form: str, counts: str) -> nn.Module:
        maps = features(task).patches[:FITTED_ON].float()
        return build_stage(form, [int(count) for count in counts.split("-") if count], maps)

    if not args.out.exists():
        args.out.write_text(",".join([*Job._fields, "task", "seed", "miou", "parameters"]) + "\n")
    for seed, (name, job), task in product(args.seeds, JOBS.items(), TASKS):
        if re.search(args.only, f"{task}: {name}") and seed not in read_runs(args.out)[job, task]:
            stage = deepcopy(first_stage(task, job.form, job.counts))
            score = run_trial(job, stage, TASKS[task].classes, seed, features(task), args.amp)
            size = sum(int(parameter.count_nonzero()) for parameter in stage.parameters())
            row = ",".join(map(str, [*job, task, seed, f"{score:.2f}", size]))
            print(row, flush=True)
            with args.out.open("a") as file:
                print(row, file=file)
    record("results.md", "last stage", table(read_runs(args.out)))


if __name__ == "__main__":
    main()
