"""Run the trials that results/reach.csv lacks, and write their table into docs/results.md.

    cd benchmarks && python -m reach DATA

DATA holds CamVid/ and VOCdevkit/VOC2011/. A run takes 15 to 60 seconds on one thread.
"""

import argparse
import csv
import tempfile
from collections import defaultdict
from functools import cache
from itertools import product
from pathlib import Path
from statistics import mean, stdev

import torch
from mmengine import MMLogger
from tables import markdown, record

from .features import TASKS, Split, load_split
from .trial import Job, run_trial

RESULTS = Path(__file__).parent.parent / "results" / "reach.csv"
SWEEP, STOCK = ("1-1-1", "1-2-4", "2-4-8", "6-12-18"), "6-12-18"
CHEAPER = "separable", "narrow", "frozen"
# AutoDAU ignores the stated dilations, so one row stands for all of them.
JOBS = [
    *(Job("blocks", "muon", "dense", dilations) for dilations in SWEEP),
    Job("blocks", "muon", "auto", "1-1-1"),
    *(Job("blocks", "muon", conv, "1-2-4") for conv in CHEAPER),
    *(
        Job("blocks", optimizer, conv, dilations)
        for optimizer in ("adamw", "sgd")
        for conv, dilations in (("dense", "1-2-4"), ("dense", "2-4-8"), ("auto", "1-1-1"))
    ),
    *(Job("deeplabv3", "adamw", conv, STOCK) for conv in ("dense", "auto", *CHEAPER)),
    *(Job("fcn", "sgd", conv, "") for conv in ("dense", "auto")),
    *(Job("upernet", "adamw", conv, "") for conv in ("dense", "auto")),
]
NAMES = dict(blocks="3 residual blocks", deeplabv3="DeepLabV3", fcn="FCN", upernet="UPerNet")
NAMES |= dict(muon="Muon", adamw="AdamW", sgd="SGD", dense="Dense", auto="`AutoDAU`")
NAMES |= dict(separable="Separable", narrow="Dense with 32 channels", frozen="4 fixed units")
Runs = dict[tuple[Job, str], dict[int, tuple[float, int]]]


def read_runs(path: Path) -> Runs:
    runs: Runs = defaultdict(dict)
    for *job, task, seed, score, size in list(csv.reader(path.read_text().splitlines()))[1:]:
        runs[Job(*job), task][int(seed)] = float(score), int(size)
    return runs


def table(runs: Runs) -> str:
    rows = []
    for job in JOBS:
        scores = [[score for score, _ in runs[job, task].values()] for task in TASKS]
        if (seeds := min(map(len, scores))) > 1:
            dilations = "" if job.conv == "auto" else job.dilations.replace("-", ", ")
            conv = NAMES[job.conv] + (dilations and f", dilations {dilations}")
            cells = [f"{mean(by_seed):.1f} ± {stdev(by_seed):.1f}" for by_seed in scores]
            rows.append([NAMES[job[0]], NAMES[job[1]], conv, *cells, str(seeds)])
    return markdown(["Head", "Optimiser", "Conv", "CamVid", "VOC", "Seeds"], rows, text_columns=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--convs", nargs="+", help="run these alone")
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "dau-seg-reach"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    MMLogger.get_current_instance().setLevel("ERROR")

    @cache
    def splits(task: str) -> list[Split]:
        return [load_split(args.data, args.cache, task, split) for split in ("train", "val")]

    if not args.out.exists():
        args.out.write_text(",".join([*Job._fields, "task", "seed", "miou", "parameters"]) + "\n")
    for seed, job, task in product(args.seeds, JOBS, TASKS):
        if job.conv in (args.convs or [job.conv]) and seed not in read_runs(args.out)[job, task]:
            score, size = run_trial(job, task, seed, *splits(task))
            row = ",".join(map(str, [*job, task, seed, f"{score:.2f}", size]))
            print(row, flush=True)
            with args.out.open("a") as file:
                print(row, file=file)
    record("results.md", "reach", table(read_runs(args.out)))


if __name__ == "__main__":
    main()
