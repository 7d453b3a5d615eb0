"""Draw the README's pictures with a checkpoint of custom/dinov2_dau that was trained on VOC.

The photos are scikit-image's astronaut.png, chelsea.png and camera.png.
"""

import argparse
from collections.abc import Sequence
from itertools import cycle, product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from dau_seg import Segmenter
from dau_seg.engine import load_model
from dau_seg.ops.internal import dau_layers, scaled_offset

OUT = Path(__file__).parent.parent / "docs" / "images"
COLOURS = "yellow", "deepskyblue", *(f"C{index}" for index in range(1, 10))  # largest class first
SIDE, SHOWN_CHANNELS = 6, 3


def idea(checkpoint: Path) -> Figure:
    """A grid, a dilated grid, and the units of some channels of the checkpoint's last layer."""
    *_, layer = dau_layers(load_model(checkpoint)).values()
    units, grid = (
        scaled_offset(layer).detach()[0].numpy(),
        np.array([*product((-1, 0, 1), repeat=2)]),
    )
    figure = Figure((8.4, 3.1), layout="constrained")
    panels = figure.subplots(1, 3)
    for axes, title in zip(
        panels,
        ("3x3 conv", "dilated: you choose the reach", "DAU: each channel learns 4 places"),
        strict=True,
    ):
        lines = np.arange(-SIDE - 0.5, SIDE + 1)
        axes.set(xlim=lines[[0, -1]], ylim=lines[[-1, 0]], xticks=lines, yticks=lines, aspect=1)
        axes.tick_params(length=0, labelbottom=False, labelleft=False)
        axes.grid(color="0.88")
        axes.set_title(title, fontsize=10)
        axes.set_axisbelow(True)
    for axes, dilation in zip(panels, (1, 4), strict=False):
        axes.scatter(*(dilation * grid).T, s=130, marker="s", color="0.35")
    reach = np.abs(units).max((1, 2))
    fitting = [channel for channel in np.argsort(reach) if reach[channel] < SIDE]
    for channel in np.array(fitting)[
        np.linspace(0, len(fitting) - 1, SHOWN_CHANNELS + 1, dtype=int)[1:]
    ]:
        panels[2].scatter(units[channel, :, 1], units[channel, :, 0], s=130, alpha=0.8)
    return figure


def predictions(checkpoint: Path, photos: Sequence[Path]) -> Figure:
    """Each photo, with its objects tinted and outlined."""
    segmenter, images = Segmenter(checkpoint), [Image.open(path).convert("RGB") for path in photos]
    widths = [image.width / image.height for image in images]
    figure = Figure((8.4, 8.3 / sum(widths) + 0.35), layout="constrained")
    panels = figure.subplots(1, len(images), width_ratios=widths, squeeze=False)[0]
    results = segmenter(images)
    areas = np.bincount(np.concatenate([labels.ravel() for labels in results]))
    found = [label for label in np.argsort(-areas) if label and areas[label]]
    colours = dict(zip(found, cycle(COLOURS)))
    for axes, image, labels in zip(panels, images, results, strict=True):
        axes.imshow(image)
        axes.axis("off")
        for label in np.unique(labels[labels > 0]):
            axes.contourf(labels == label, [0.5, 1], colors=colours[label], alpha=0.3)
            axes.contour(labels == label, [0.5], colors=colours[label], linewidths=0.8)
    swatches = [Patch(color=colours[label], label=segmenter.classes[label]) for label in found]
    style = dict(ncols=len(found), frameon=False, fontsize=8, handlelength=1, columnspacing=1)
    figure.legend(handles=swatches, loc="outside lower center", **style)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("photos", type=Path, nargs="+")
    arguments = parser.parse_args()
    idea(arguments.checkpoint).savefig(OUT / "idea.png", dpi=100)
    predictions(arguments.checkpoint, arguments.photos).savefig(OUT / "predictions.jpg", dpi=120)
