"""Train the runs that results/scores.csv lacks, and write their tables into docs/results.md.

To repeat a run, delete its row and its work folder. A run takes 3 to 15 minutes on one thread.
"""

import argparse
import csv
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from statistics import mean, stdev
from typing import Any, NamedTuple

import torch
from flags import training_parser
from tables import markdown, record

import dau_seg

RESULTS = Path(__file__).parent / "results" / "scores.csv"
FOLDERS = dict(
    camvid="CamVid", voc="VOCdevkit/VOC2011", membrane="membrane", blood_cells="blood_cells"
)
SIDES = "dau", "dilated"
PRETRAINED = [f"{network}_{side}" for network in ("dinov2", "mobilenetv2") for side in SIDES]

ON_CAMVID = [f"{network}_{side}" for network in ("resnet18", "unet", "alexnet") for side in SIDES]
ON_CAMVID += ["alexnet_dau_shared"]


class Run(NamedTuple):
    network: str
    data: str
    seed: int


class Score(NamedTuple):
    parameters: int
    miou: float
    classes: dict[str, float]


Scores = Mapping[Run, Score]
RUNS = [
    *(Run(network, data, 1) for network, data in product(PRETRAINED, FOLDERS)),
    *(Run(f"unet_{side}", "camvid", seed) for seed, side in product((1, 2, 3), SIDES)),
    *(Run(f"resnet18_{side}", "camvid", 1) for side in SIDES),
    *(Run(f"alexnet_{side}", "camvid", 1) for side in (*SIDES, "dau_shared")),
]


def train(run: Run, arguments: argparse.Namespace) -> dict[str, Any]:
    family = "camvid" if run.data == "camvid" else "custom"
    flags: dict[str, Any] = dict(data_root=arguments.data / FOLDERS[run.data])
    if run.network.startswith("resnet18"):
        family = "custom"  # as a plain folder, CamVid's void would be a twelfth class
        flags["cfg_options"] = {
            f"{split}_dataloader.dataset.type": "CamVidDataset"
            for split in ("train", "val", "test")
        }
    elif run.network.startswith("mobilenetv2"):
        flags["pretrained"] = arguments.mobilenet
    elif run.network.startswith("dinov2"):
        flags["cfg_options"] = {"model.cache_dir": str(arguments.work_dir / "features")}
    work_dir = arguments.work_dir / "-".join(map(str, run))
    return dau_seg.train(
        f"{family}/{run.network}", work_dir=work_dir, seed=run.seed, resume=True, **flags
    )


def append_score(run: Run, metrics: Mapping[str, Any]) -> None:
    classes = {name: round(iou or 0, 2) for name, iou in metrics["per_class_iou"].items()}
    row = *run, metrics["parameters"], f"{metrics['mIoU']:.2f}", json.dumps(classes)
    with RESULTS.open("a", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(row)


def read_scores() -> Scores:
    _, *rows = csv.reader(RESULTS.read_text().splitlines())
    return {
        Run(network, data, int(seed)): Score(int(size), float(miou), json.loads(classes))
        for network, data, seed, size, miou, classes in rows
    }


def _summary(values: Sequence[float]) -> str:
    return f"{mean(values):.1f}" + (f" ± {stdev(values):.1f}" if len(values) > 1 else "")


def tables(scores: Scores) -> Iterator[tuple[str, str]]:
    seeds = defaultdict(list)
    for run, score in scores.items():
        seeds[run.network, run.data].append(score)

    def cell(network: str, data: str) -> str:
        runs = seeds[network, data]
        values = [s.classes["membrane"] if data == "membrane" else s.miou for s in runs]
        return _summary(values) if values else "not run"

    def parameters(network: str) -> str:
        return "".join(f"{score.parameters:,}" for score in seeds[network, "camvid"][:1])

    def row(network: str, *datasets: str) -> list[str]:
        return [f"`{network}`", *(cell(network, data) for data in datasets), parameters(network)]

    header = "Config", "CamVid", "VOC", "Membranes", "Blood cells", "Parameters"
    yield "pretrained recipes", markdown(header, [row(name, *FOLDERS) for name in PRETRAINED])
    rows = [[*row(name, "camvid"), str(len(seeds[name, "camvid"]))] for name in ON_CAMVID]
    yield "on CamVid", markdown(["Config", "CamVid", "Parameters", "Seeds"], rows)


def main() -> None:
    parser = training_parser(__doc__, "scores", "NETWORK-DATA-SEED")
    parser.add_argument("--mobilenet", default="torchvision://mobilenet_v2", help="its weights")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for run in RUNS:
        if run not in read_scores() and re.search(arguments.only, "-".join(map(str, run))):
            append_score(run, train(run, arguments))
    for name, table in tables(read_scores()):
        record("results.md", name, table)


if __name__ == "__main__":
    main()
