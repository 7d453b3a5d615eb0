"""Draw docs/images/idea.png with a checkpoint of custom/dinov2_dau that was trained on VOC."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dau_seg.inference import load_model
from dau_seg.ops import dau_layers, scaled_offset

OUT = Path(__file__).parent.parent / "docs" / "images"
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
        ("3x3 conv", "dilated: you choose the dilation", "DAU: each channel learns 4 offsets"),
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    arguments = parser.parse_args()
    idea(arguments.checkpoint).savefig(OUT / "idea.png", dpi=100)
