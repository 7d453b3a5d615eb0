"""Sheets of images and masks."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._entries import evenly
from ..datasets import PairDataset
from ..errors import InputError
from ..io import VOID_COLOUR, atomic_file, overlay


def literal(text: str) -> str:
    """Stop matplotlib from reading a name as a formula."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def overlay_sheet(datasets: Sequence[PairDataset], path: Path) -> bool:
    """Draw some readable pairs of each split. Returns whether there were any."""
    cells, meta = [], datasets[0].metainfo
    for dataset in datasets:
        for pair in evenly(dataset.pairs, 8):
            with suppress(InputError):
                image, labels, _ = dataset.reader.read(pair)
                picture = overlay(image, labels, meta["palette"])
                picture.thumbnail((400, 400))
                cells.append((f"{dataset.split}: {pair.name[-30:]}", picture))
    if not cells:
        return False
    rows, legend_rows = -(-len(cells) // 4), -(-(len(meta["classes"]) + 1) // 7)
    figure = Figure((13, 2.7 * rows + 0.3 * legend_rows), layout="constrained")
    for index, (title, picture) in enumerate(cells, 1):
        axes = figure.add_subplot(rows, 4, index)
        axes.imshow(picture)
        axes.set_title(literal(title), fontsize=9)
        axes.axis("off")
    colours = *meta["palette"], VOID_COLOUR
    swatches = [Patch(color=tuple(np.divide(colour, 255))) for colour in colours]
    names = list(map(literal, [*meta["classes"], "(void)"]))
    figure.legend(swatches, names, loc="outside lower center", ncols=7, frameon=False)
    save_figure(figure, path)
    return True
