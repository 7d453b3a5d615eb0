"""Time Segmenter with custom/dinov2_dau against the bare forward pass of transformers' model.

They take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from tables import add_record_flag, report_timing
from timing import medians

from dau_seg import Segmenter
from dau_seg._device import cpu_has_bfloat16
from dau_seg.engine import keep_freed_memory
from dau_seg.inference import load_model
from dau_seg.io import find_images

COMPARED = 12  # images


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("images", type=Path, help="a folder; its first image is timed")
    parser.add_argument("--seconds", type=float, default=10)
    add_record_flag(parser)
    arguments = parser.parse_args()
    keep_freed_memory()
    paths = find_images(arguments.images)[:COMPARED]
    images = [np.array(Image.open(path).convert("RGB")) for path in paths]
    precisions = ["float32", "bfloat16"] if cpu_has_bfloat16() else ["float32"]
    segmenters = {name: Segmenter(arguments.checkpoint, precision=name) for name in precisions}

    seen: list[Any] = []
    backbone = segmenters["float32"].network.model.backbone.model
    with backbone.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        segmenters["float32"](images[0])
    bare: Any = load_model(arguments.checkpoint).get_submodule("backbone.model")
    passes = {name: partial(segmenter, images[0]) for name, segmenter in segmenters.items()}
    times = medians({"bare": torch.no_grad()(partial(bare, seen[0])), **passes}, arguments.seconds)

    with torch.backends.mkldnn.flags(enabled=False):
        plain = np.concatenate(segmenters["float32"](images), None)
    rows = [["transformers' forward pass, float32", f"{1e3 * times['bare']:.0f}", "1.00", ""]]
    for name, segmenter in segmenters.items():
        agreement = (np.concatenate(segmenter(images), None) == plain).mean()
        cells = f"{1e3 * times[name]:.0f}", f"{times[name] / times['bare']:.2f}"
        rows.append([f"`Segmenter`, {name}", *cells, f"{100 * agreement:.2f}"])
    header = "", "ms", "Time / transformers'", "Labels as without oneDNN, %"
    report_timing(header, rows, arguments)


if __name__ == "__main__":
    main()
