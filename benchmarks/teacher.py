"""Train the runs that results/teacher.csv lacks, and write their table into docs/teacher.md.

A teacher is trained again if a student needs it and its work folder is gone.
"""

import argparse
import csv
import re
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
import torch
from flags import training_parser
from scores import read_scores
from tables import markdown, read_timing, record

import dau_seg

RESULTS = Path(__file__).parent / "results" / "teacher.csv"
TEACHER, CAMVID_IMAGES, FEW = "dinov2_dau", 367, 20
STUDENTS = dict(camvid=("unet_dau", "unet_dilated"), voc=("resnet18_dau", "resnet18_dilated"))
TITLES = dict(camvid=f"CamVid, {FEW} labels", voc="VOC, 207 labels")
UNLABELLED = dict(camvid=["CamVid/train"], voc=["benchmark_RELEASE/dataset/img", "voc_unlabelled"])


class Run(NamedTuple):
    data: str
    network: str
    labels: str  # "few" or "taught"
    seed: int


def runs(seeds: list[int]) -> list[Run]:
    found = [Run(data, TEACHER, "few", 1) for data in STUDENTS]
    for seed, data in product(seeds, STUDENTS):
        found += [Run(data, *kind, seed) for kind in product(STUDENTS[data], ("taught", "few"))]
    return found


def folder_of(run: Run, arguments: argparse.Namespace) -> Path:
    return arguments.work_dir / "-".join(map(str, run))


def train(run: Run, arguments: argparse.Namespace) -> dict[str, Any]:
    flags: dict[str, Any] = dict(data_root=arguments.data / "VOCdevkit/VOC2011")
    if run.data == "camvid":
        few = np.linspace(0, CAMVID_IMAGES - 1, FEW).round().astype(int).tolist()
        options = {"train_dataloader.dataset.indices": few}
        flags = dict(data_root=arguments.data / "CamVid", cfg_options=options)
    if run.labels == "taught":
        teacher = Run(run.data, TEACHER, "few", 1)
        flags["teacher"] = folder_of(teacher, arguments) / train(teacher, arguments)["checkpoint"]
        flags["unlabelled"] = [arguments.data / folder for folder in UNLABELLED[run.data]]
    config = f"{'camvid' if run.data == 'camvid' else 'custom'}/{run.network}"
    folder = folder_of(run, arguments)
    return dau_seg.train(config, work_dir=folder, seed=run.seed, resume=True, **flags)


def read_results() -> dict[Run, dict[str, str]]:
    rows = csv.DictReader(RESULTS.read_text().splitlines())
    return {Run(r["data"], r["network"], r["labels"], int(r["seed"])): r for r in rows}


def append(run: Run, metrics: dict[str, Any]) -> None:
    teacher = f"{metrics['teacher']['mIoU']:.2f}" if run.labels == "taught" else ""
    with RESULTS.open("a") as file:
        print(*run, metrics["iter"], f"{metrics['mIoU']:.2f}", teacher, sep=",", file=file)


def time_over_teacher(data: str, student: str) -> float:
    """From segmenters.py, where all take turns. A run's own figure holds for its machine only."""
    times = {
        (title.partition(",")[0].lower(), config.strip("`")): float(milliseconds)
        for title, config, _, milliseconds, _ in read_timing("segmenters")["rows"]
    }
    return times[data, student] / times[data, TEACHER]


def table(results: dict[Run, dict[str, str]]) -> str:
    groups: dict[tuple[str, ...], list[dict[str, str]]] = defaultdict(list)
    for run, row in results.items():
        groups[run[:3]].append(row)

    def cell(*key: str, column: str = "miou") -> str:
        values = [float(row[column]) for row in groups[key] if row[column]]
        return f"{mean(values):.1f}" if values else "not run"

    scored = read_scores()

    def with_all_labels(data: str, network: str) -> str:
        found = [s.miou for run, s in scored.items() if run[:2] == (network, data)]
        return f"{mean(found):.1f}" if found and data == "camvid" else ""

    rows = [
        [
            TITLES[data],
            f"`{student}`",
            *(cell(data, student, labels) for labels in ("few", "taught")),
            with_all_labels(data, student),
            cell(data, student, "taught", column="teacher_miou"),
            f"{time_over_teacher(data, student):.2f}",
            str(len(groups[data, student, "taught"])),
        ]
        for data, students in STUDENTS.items()
        for student in students
    ]
    scores = "Few labels alone", "Distilled", "All labels", "Its teacher"
    return markdown(["Data", "Student", *scores, "Student's time / teacher's", "Seeds"], rows, 2)


def main() -> None:
    arguments = training_parser(
        __doc__, "teacher", "DATA-NETWORK-LABELS-SEED", seeds=[1]
    ).parse_args()
    torch.set_num_threads(1)
    for run in runs(arguments.seeds):
        if run not in read_results() and re.search(arguments.only, "-".join(map(str, run))):
            append(run, train(run, arguments))
    record("teacher.md", "students", table(read_results()))


if __name__ == "__main__":
    main()
