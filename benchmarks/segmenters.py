"""Time each shipped segmenter and its dense baseline on one validation image, through Segmenter.

They take turns within one run, and each figure is a median. Run nothing beside it. The networks
are trained for one step, since only the paper's per-filter layers have a time that depends on
what they learn.
"""

import argparse
import sys
import tempfile
from collections.abc import Mapping
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from tables import add_record_flag, report_timing
from timing import medians

import dau_seg
from dau_seg._device import cpu_has_bfloat16


class Group(NamedTuple):
    """Networks that are scored on the same data."""

    family: str
    folder: str
    image: str
    networks: Mapping[str, tuple[str, ...]]  # with the sides that each has


SIDES, VOC_IMAGE = ("dilated", "dau"), "VOCdevkit/VOC2011/JPEGImages/2007_000033.jpg"
PRETRAINED = dict.fromkeys(("dinov2", "mobilenetv2", "resnet18"), SIDES)
GROUPS = {
    "CamVid": Group(
        "custom",
        "CamVid",
        "CamVid/val/0016E5_07959.jpg",
        PRETRAINED | dict(unet=SIDES, alexnet=(*SIDES, "dau_shared")),
    ),
    "VOC": Group("custom", "VOCdevkit/VOC2011", VOC_IMAGE, PRETRAINED),
    "VOC and SBD": Group(
        "voc2011_sbd", "", VOC_IMAGE, dict(resnet18_short=(*SIDES, "dau_auto"), alexnet_short=SIDES)
    ),
}


def after_one_step(group: Group, name: str, data: Path, folder: Path) -> tuple[Path, int]:
    """The checkpoint, and its parameters."""
    options: dict[str, Any] = {"allow_random_layers": True, "val_dataloader.dataset.indices": 1}
    if name.startswith("resnet18"):  # which spares the fit
        options["model.backbone.init_cfg"] = None
    is_fixed = group.folder == "CamVid" and not name.startswith("resnet18")
    config, root = f"{'camvid' if is_fixed else group.family}/{name}", data / group.folder
    with redirect_stdout(sys.stderr):
        run = dau_seg.train(config, data_root=root, work_dir=folder, iters=1, cfg_options=options)
    return folder / run["checkpoint"], run["parameters"]


def measure(title: str, group: Group, arguments: argparse.Namespace) -> list[list[str]]:
    image = np.array(Image.open(arguments.data / group.image))
    precisions = ["float32", "bfloat16"] if cpu_has_bfloat16() else ["float32"]
    names = [f"{network}_{side}" for network, sides in group.networks.items() for side in sides]
    passes, sizes = {}, {}
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            checkpoint, sizes[name] = after_one_step(group, name, arguments.data, Path(folder))
            for precision in precisions:
                segmenter = dau_seg.Segmenter(checkpoint, precision=precision)
                passes[name, precision] = partial(segmenter, image)
    times = medians(passes, arguments.seconds)

    def row(name: str) -> list[str]:
        cells = [f"{title}, {image.shape[1]}x{image.shape[0]}", f"`{name}`"]
        cells += [f"{sizes[name] / 1e6:.2f}", *(f"{1e3 * times[name, p]:.0f}" for p in precisions)]
        return cells + [""] * (2 - len(precisions))

    return list(map(row, names))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the datasets that CONTRIBUTING.md lists")
    parser.add_argument("--seconds", type=float, default=10, help="the least for each dataset")
    add_record_flag(parser)
    arguments = parser.parse_args()
    rows = [row for title, group in GROUPS.items() for row in measure(title, group, arguments)]
    header = "Data", "Config", "Parameters, M", "float32, ms", "bfloat16, ms"
    report_timing(header, rows, arguments, text_columns=2)


if __name__ == "__main__":
    main()
