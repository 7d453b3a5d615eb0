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
from tables import markdown, record

import dau_seg

RESULTS = Path(__file__).parent / "results" / "scores.csv"
FOLDERS = dict(
    camvid="CamVid", voc="VOCdevkit/VOC2011", membrane="membrane", blood_cells="blood_cells"
)
SIDES = "dau", "dilated"
PRETRAINED = [f"{network}_{side}" for network in ("dinov2", "mobilenetv2") for side in SIDES]
# Images of about 150x200, in crops of 128, bring a run of the paper's experiment to minutes.
SHORTENED = {
    "train_dataloader.batch_size": 6,
    "train_dataloader.dataset.pipeline.2.pixels": 30_000,
    "train_dataloader.dataset.pipeline.3.crop_size": (128, 128),
    "val_dataloader.dataset.pipeline.1.pixels": 30_000,
    "test_dataloader.dataset.pipeline.1.pixels": 30_000,
}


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
    *(Run(f"resnet18_{side}", "voc", seed) for seed, side in product((1, 2, 3), SIDES)),
    *(Run(f"alexnet_{side}", "camvid", 1) for side in (*SIDES, "dau_shared")),
]


def train(run: Run, arguments: argparse.Namespace) -> dict[str, Any]:
    family = "camvid" if run.data == "camvid" else "custom"
    flags: dict[str, Any] = dict(data_root=arguments.data / FOLDERS[run.data])
    if run.network.startswith("resnet18"):
        family = "voc2011_sbd"
        flags = dict(data_root=arguments.data, iters=200, cfg_options=SHORTENED)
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

    def by_class(networks: Sequence[str], data: str) -> str:
        rows, names = [], {}
        for network in networks:
            if runs := seeds[network, data]:
                names = runs[0].classes
                means = (f"{mean(s.classes[name] for s in runs):.1f}" for name in names)
                rows.append([f"`{network}`", *means, cell(network, data), str(len(runs))])
        return markdown(["", *names, "mIoU", "Seeds"], rows)

    header = "Config", "CamVid", "VOC", "Membranes", "Blood cells", "Parameters"
    rows = [[f"`{n}`", *(cell(n, data) for data in FOLDERS), parameters(n)] for n in PRETRAINED]
    yield "pretrained recipes", markdown(header, rows)
    yield "U-Net", by_class([f"unet_{side}" for side in SIDES], "camvid")
    yield "ResNet-18", by_class([f"resnet18_{side}" for side in SIDES], "voc")
    yield "AlexNet", by_class([f"alexnet_{s}" for s in ("dau", "dau_shared", "dilated")], "camvid")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the datasets that CONTRIBUTING.md lists")
    parser.add_argument("--only", default="", metavar="REGEX", help="runs, as NETWORK-DATA-SEED")
    parser.add_argument("--mobilenet", default="torchvision://mobilenet_v2", help="its weights")
    parser.add_argument("--work-dir", type=Path, default=Path("work_dirs/scores"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for run in RUNS:
        if run not in read_scores() and re.search(arguments.only, "-".join(map(str, run))):
            append_score(run, train(run, arguments))
    for name, table in tables(read_scores()):
        record("results.md", name, table)


if __name__ == "__main__":
    main()
