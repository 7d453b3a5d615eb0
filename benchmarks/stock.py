"""mmseg's stock FCN-R18 and DeepLabV3-R18, dense and with dau_swap="auto", on VOC and CamVid.

Both sides get the recipe of voc2011_sbd/resnet18_dilated, with fewer steps on CamVid.
"""

from pathlib import Path
from typing import Any

from experiment import Experiment
from networks import NETWORKS

from dau_seg.config import load_config
from dau_seg.config._flags import rescale_schedule

CONFIGS = {
    "FCN-R18": NETWORKS["FCN-R18"],
    "DeepLabV3-R18": "deeplabv3/deeplabv3_r18-d8_4xb2-80k_cityscapes-512x1024",
}
CAMVID_STEPS = 6000


def settings(row: str, column: str, data: Path) -> dict[str, Any]:
    network, dataset = row.split(" on ")
    on_camvid = {"dataset_options.type": "CamVidDataset"} if dataset == "CamVid" else None
    cfg = load_config("voc2011_sbd/resnet18_dilated", on_camvid)
    stock = load_config(f"mmseg::{CONFIGS[network]}").model
    stock.data_preprocessor, stock.pretrained = cfg.model.data_preprocessor, "timm/resnet18.a1_in1k"
    stock.backbone.type = "ResNet"  # timm's weights have the plain stem
    stock.decode_head.num_classes = stock.auxiliary_head.num_classes = None
    cfg.model = stock | (dict(dau_swap="auto") if column == "Swapped" else {})
    # The recipe's factor of 25 is for a head that is one 1x1 conv.
    heads = {head: dict(lr_mult=5) for head in ("decode_head", "auxiliary_head")}
    cfg.optim_wrapper.paramwise_cfg.custom_keys = heads
    if on_camvid:
        rescale_schedule(cfg, CAMVID_STEPS)
    cfg.train_cfg.val_interval = cfg.train_cfg.max_iters // 5
    return dict(config=cfg, data_root=data / "CamVid" if on_camvid else data, amp=True)


ROWS = [f"{network} on {dataset}" for dataset in ("VOC", "CamVid") for network in CONFIGS]
EXPERIMENT = Experiment("stock", ROWS, ["Dense", "Swapped"], settings)

if __name__ == "__main__":
    EXPERIMENT.main(__doc__)
