"""Train mmseg's stock FCNs on CamVid, dense and with dau_swap="auto", and write their table.

The heads, the optimiser and the schedule's shape are mmseg's. The images are small, so that a CPU
can train ResNet-50. Runs that results/stock.csv has are passed over.
"""

import csv
import re
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import torch
from flags import training_parser
from mmengine import Config
from networks import NETWORKS
from tables import markdown, record

import dau_seg
from dau_seg.engine.configs import load_config

RESULTS = Path(__file__).parent / "results" / "stock.csv"
WEIGHTS = {"FCN-R18": "timm/resnet18.a1_in1k", "FCN-R50": "timm/resnet50.a1_in1k"}
SIDES = "dense", "swapped"
STEPS, BATCH, CROP, IMAGE = 200, 4, (128, 128), (240, 180)


class Run(NamedTuple):
    network: str
    side: str
    seed: int


def config_of(run: Run) -> Config:
    cfg, camvid = load_config(f"mmseg::{NETWORKS[run.network]}"), load_config("camvid/unet_dilated")
    read = dict(type="LoadImageFromFile"), dict(type="Resize", scale=IMAGE, keep_ratio=True)
    masks, pack = dict(type="LoadAnnotations"), dict(type="PackSegInputs")
    augment = dict(type="RandomCrop", crop_size=CROP), dict(type="RandomFlip", prob=0.5)
    for key in "train_dataloader", "val_dataloader", "val_evaluator":
        cfg[key] = camvid[key]
    cfg.train_dataloader.batch_size = BATCH
    cfg.train_dataloader.dataset.pipeline = [read[0], masks, read[1], *augment, pack]
    cfg.val_dataloader.dataset.pipeline = [*read, masks, pack]
    cfg.test_dataloader, cfg.test_evaluator = cfg.val_dataloader, cfg.val_evaluator
    cfg.train_cfg.val_interval = cfg.train_cfg.max_iters
    cfg.default_hooks.checkpoint.max_keep_ckpts = 1
    cfg.model.data_preprocessor.size = CROP
    cfg.model.decode_head.num_classes = cfg.model.auxiliary_head.num_classes = 11
    cfg.model.backbone.type = "ResNet"  # timm's weights have the plain stem
    cfg.model.pretrained = WEIGHTS[run.network]
    if run.side == "swapped":
        cfg.model.dau_swap = "auto"
    return cfg


def read_scores() -> dict[Run, float]:
    rows = csv.DictReader(RESULTS.read_text().splitlines())
    return {Run(row["network"], row["side"], int(row["seed"])): float(row["miou"]) for row in rows}


def table(scores: dict[Run, float]) -> str:
    """Means over the seeds that both sides have."""
    pairs = defaultdict(list)
    for network, seed in sorted({(run.network, run.seed) for run in scores}):
        runs = [Run(network, side, seed) for side in SIDES]
        if all(run in scores for run in runs):
            pairs[network].append([scores[run] for run in runs])
    rows = [
        [network, *(f"{mean(side):.1f}" for side in zip(*seeds, strict=True)), str(len(seeds))]
        for network, seeds in pairs.items()
    ]
    return markdown(["Network", "Dense", "Swapped", "Seeds"], rows)


def main() -> None:
    arguments = training_parser(__doc__, "stock", "NETWORK-SIDE-SEED", seeds=[1]).parse_args()
    torch.set_num_threads(1)
    for seed, network, side in product(arguments.seeds, WEIGHTS, SIDES):
        run, name = Run(network, side, seed), f"{network}-{side}-{seed}"
        if run in read_scores() or not re.search(arguments.only, name):
            continue
        metrics = dau_seg.train(
            config_of(run),
            data_root=arguments.data / "CamVid",
            work_dir=arguments.work_dir / name,
            iters=STEPS,
            seed=seed,
            resume=True,
        )
        with RESULTS.open("a") as file:
            print(*run, f"{metrics['mIoU']:.2f}", sep=",", file=file)
    record("results.md", "stock", table(read_scores()))


if __name__ == "__main__":
    main()
