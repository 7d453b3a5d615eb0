"""Train the short VOC runs that results/paper.csv lacks, and write the paper's table.

Each goes through tools/train.py and tools/test.py, on the threads that OMP_NUM_THREADS allows.
"""

import argparse
import csv
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import mean, stdev

from flags import training_parser
from scipy.stats import ttest_ind
from tables import hardware, markdown, record

ROOT = Path(__file__).parent.parent
RESULTS = Path(__file__).parent / "results" / "paper.csv"
NETWORKS = [
    *(f"resnet18_short_{side}" for side in ("dilated", "dau", "dau_auto")),
    *(f"alexnet_short_{side}" for side in ("dilated", "dau")),
]
CLASSES = (
    "backgr. plane bike bird boat bottle bus car cat chair cow table dog horse motorbike person "
    "plant sheep sofa train tv"
)
PAPER = {
    "The paper's dilated AlexNet": "85.8 54.6 27.2 51.8 39.0 45.2 56.3 54.2 57.4 12.4 43.8 26.1 "
    "50.6 35.6 54.1 61.1 26.9 53.6 18.9 60.2 42.5 45.57",
    "The paper's DAU AlexNet": "86.1 58.5 29.7 55.0 41.7 47.2 61.3 56.3 57.9 14.1 47.1 27.3 "
    "47.8 36.7 54.7 63.9 28.9 53.0 19.3 59.8 45.3 47.22",
}


def read_runs() -> list[dict[str, str]]:
    return list(csv.DictReader(RESULTS.read_text().splitlines()))


def run(network: str, seed: int, arguments: argparse.Namespace) -> None:
    folder, config = arguments.work_dir / f"{network}-{seed}", f"voc2011_sbd/{network}"

    def tool(name: str, *words: object) -> None:
        words = ROOT / "tools" / name, config, *words, "--data-root", arguments.data
        subprocess.run([sys.executable, *map(str, words)], check=True)

    flags = ["--amp"] if arguments.amp else []
    if network.startswith("alexnet"):
        flags += "--pretrained", arguments.data / "pretrained/alexnet_convs_imagenet.safetensors"
    is_resumed = folder.exists()
    if not is_resumed and (fits := list(folder.parent.glob(f"{network}-*/converted.pth"))):
        folder.mkdir()
        shutil.copy(fits[0], folder)  # the fit is the same for every seed
    before = sum(os.times()[2:4])
    tool("train.py", "--work-dir", folder, "--seed", seed, "--resume", *flags)
    seconds = sum(os.times()[2:4]) - before
    checkpoint = folder / json.loads((folder / "metrics.json").read_text())["checkpoint"]
    tool("test.py", checkpoint, "--work-dir", folder / "test")
    metrics = json.loads((folder / "test/metrics.json").read_text())
    if is_resumed:  # this process saw only the last steps
        seconds = max(seconds, metrics["iter"] * metrics["seconds_per_step"])
    classes = " ".join(f"{iou or 0:.2f}" for iou in metrics["per_class_iou"].values())
    machine = f"{hardware()}, {'bfloat16' if arguments.amp else 'float32'}"
    row = (
        network,
        seed,
        metrics["iter"],
        f"{seconds / 60:.0f}",
        f"{metrics['mIoU']:.2f}",
        classes,
        machine,
    )
    with RESULTS.open("a", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(row)


def _by_class(runs: list[dict[str, str]]) -> str:
    rows = [[name, *scores.split(), "", "65000", ""] for name, scores in PAPER.items()]
    for network in NETWORKS:
        if not (seeds := [row for row in runs if row["network"] == network]):
            continue
        by_class = zip(*(map(float, row["classes"].split()) for row in seeds), strict=True)
        scores, minutes = ([float(row[key]) for row in seeds] for key in ("miou", "minutes"))
        spread = f" ± {stdev(scores):.2f}" if len(scores) > 1 else ""
        means = [*(f"{mean(ious):.1f}" for ious in by_class), f"{mean(scores):.2f}{spread}"]
        costs = str(len(seeds)), seeds[0]["steps"], f"{max(minutes):.0f}"
        rows.append([f"`{network}`", *means, *costs])
    text = markdown(["", *CLASSES.split(), "mIoU", "Seeds", "Steps", "CPU minutes"], rows)
    return f"{text}\n\nTrained on {'; '.join(dict.fromkeys(row['machine'] for row in runs))}."


def _by_seed(runs: list[dict[str, str]]) -> str:
    seeds = sorted({int(row["seed"]) for row in runs})
    scores: dict[str, dict[int, float]] = {network: {} for network in NETWORKS}
    for row in runs:
        scores[row["network"]][int(row["seed"])] = float(row["miou"])
    rows = []
    for network, found in scores.items():
        twin = network.partition("_short_")[0] + "_short_dilated"
        own, baseline = list(found.values()), list(scores[twin].values())
        comparison = ["", ""]
        if network != twin and min(len(own), len(baseline)) > 1:
            chance = ttest_ind(own, baseline, equal_var=False).pvalue
            comparison = [f"{mean(own) - mean(baseline):+.2f}", f"{chance:.2g}"]
        cells = (f"{found[seed]:.2f}" if seed in found else "not run" for seed in seeds)
        rows.append([f"`{network}`", *cells, *comparison])
    header = ["Config", *(f"mIoU, seed {seed}" for seed in seeds)]
    return markdown([*header, "Mean margin over the dilated twin", "p, by Welch's t-test"], rows)


def tables(runs: list[dict[str, str]]) -> Iterator[tuple[str, str]]:
    yield "paper", _by_class(runs)
    yield "paper by seed", _by_seed(runs)


def main() -> None:
    parser = training_parser(__doc__, "paper", "NETWORK-SEED", seeds=[1, 2, 3])
    parser.add_argument("--amp", action="store_true", help="train in bfloat16")
    arguments = parser.parse_args()
    for seed, network in product(arguments.seeds, NETWORKS):
        done = {f"{row['network']}-{row['seed']}" for row in read_runs()}
        if (name := f"{network}-{seed}") not in done and re.search(arguments.only, name):
            run(network, seed, arguments)
    for block in tables(read_runs()):
        record("results.md", *block)


if __name__ == "__main__":
    main()
