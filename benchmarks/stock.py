"""mmseg's stock FCN-R18 and DeepLabV3-R18, dense and with dau_swap="auto", on VOC and CamVid.

Both sides get the optimiser of voc2011_sbd/resnet18_short_dilated, at output stride 16. With --full
they get the recipe of voc2011_sbd/resnet18_dilated, at stride 8. Nothing was tuned for either side.
"""

from collections.abc import Iterator
from itertools import product
from statistics import mean
from typing import Any

from experiment import Experiment, Result, Run, machines, margin, mean_and_deviation, summary
from mmengine.config import Config
from networks import NETWORKS
from tables import markdown

from dau_seg.config import load_config
from dau_seg.config._flags import rescale_schedule

CONFIGS = {
    "FCN": NETWORKS["FCN-R18"],
    "DeepLabV3": "deeplabv3/deeplabv3_r18-d8_4xb2-80k_cityscapes-512x1024",
}
ROWS = [f"{network} on {dataset}" for dataset, network in product(("VOC", "CamVid"), CONFIGS)]
SIDES = "dense", "swapped"
STEPS = dict(VOC=1000, CamVid=500)
FULL_CAMVID_STEPS = 6000


def _shorten(cfg: Config, model: Any, dataset: str) -> None:
    model.backbone.update(strides=(1, 2, 2, 1), dilations=(1, 1, 1, 2), frozen_stages=2)
    if "dilations" in model.decode_head:  # DeepLabV3's own rule for stride 16
        model.decode_head.dilations = (1, 6, 12, 18)
    cfg.optim_wrapper.paramwise_cfg.custom_keys = dict(conv_seg=dict(lr_mult=2, muon=False))
    cfg.train_dataloader.batch_size = 8
    if dataset == "CamVid":  # at its full size
        cfg.train_dataloader.batch_size = 4
        cfg.train_dataloader.dataset.pipeline[3].crop_size = (352, 352)
        cfg.train_dataloader.dataset.pipeline[2].pixels = None
        for loader in cfg.val_dataloader, cfg.test_dataloader:
            loader.dataset.pipeline[1].pixels = None
    rescale_schedule(cfg, STEPS[dataset])


def config_for(variant: str, is_full_size: bool = False) -> Config:
    network, _, dataset, side = variant.split()
    options = {"dataset_options.type": "CamVidDataset"} if dataset == "CamVid" else None
    recipe = "resnet18_dilated" if is_full_size else "resnet18_short_dilated"
    cfg = load_config(f"voc2011_sbd/{recipe}", options)
    model = load_config(f"mmseg::{CONFIGS[network]}").model
    model.data_preprocessor, model.pretrained = cfg.model.data_preprocessor, "timm/resnet18.a1_in1k"
    model.backbone.type = "ResNet"  # timm's weights have the plain stem
    model.decode_head.num_classes = model.auxiliary_head.num_classes = None
    if is_full_size:
        # The recipe's factor of 25 is for a head that is one 1x1 conv.
        heads = {head: dict(lr_mult=5) for head in ("decode_head", "auxiliary_head")}
        cfg.optim_wrapper.paramwise_cfg.custom_keys = heads
        if dataset == "CamVid":
            rescale_schedule(cfg, FULL_CAMVID_STEPS)
    else:
        _shorten(cfg, model, dataset)
    cfg.model = model | (dict(dau_swap="auto") if side == "swapped" else {})
    return cfg


def train(run: Run) -> Result:
    on_voc = "VOC" in run.variant
    config = config_for(run.variant, run.is_full_size)
    metrics = run.train(config, data_root=run.data if on_voc else run.data / "CamVid")
    return summary(metrics) | dict(held_out=run.held_out_miou() if on_voc else None)


def _minutes(runs: list[Result]) -> str:
    return f"{mean(run['cpu_minutes'] for run in runs):.0f}" if runs else "not run"


def tables(results: dict[str, list[Result]]) -> Iterator[tuple[str, str]]:
    rows = []
    for row, (images, key) in product(ROWS, [("validation", "score"), ("held-out", "held_out")]):
        dense, swapped = (results.get(f"{row} {side}", []) for side in SIDES)
        if any(run[key] for run in dense):
            scores = (mean_and_deviation([run[key] for run in side]) for side in (dense, swapped))
            seeds = str(min(len(dense), len(swapped)))
            minutes = ", ".join(map(_minutes, (dense, swapped))) if key == "score" else ""
            rows.append([row, images, *scores, margin(swapped, dense, key), minutes, seeds])
    header = "Network", "Images", "Dense", "Swapped", "Margin", "CPU minutes of each", "Seeds"
    table = markdown(header, rows, 2)
    yield "stock", f"{table}\n\nTrained on {machines(results)}."


EXPERIMENT = Experiment("stock", [f"{row} {side}" for row in ROWS for side in SIDES], train, tables)

if __name__ == "__main__":
    EXPERIMENT.main(__doc__)
