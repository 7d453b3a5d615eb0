"""Pictures of images and labels."""

from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ._classes import VOID_COLOUR, voc_colour
from ._writing import atomic_file

_VOID_ENTRY = "(void)", VOID_COLOUR
_LARGEST_OVERLAY = 4096


def viewable(image: np.ndarray) -> np.ndarray:
    """RGB, from the first three of any number of bands."""
    return image if image.shape[2] == 3 else image[..., np.arange(3) % image.shape[2]]


def colour_labels(labels: np.ndarray, palette: Sequence[Sequence[int]]) -> Image.Image:
    """A palette image: its pixels are the labels, and it looks like the classes' colours."""
    image = Image.fromarray(labels.astype(np.uint8))
    colours = [*palette, *map(voc_colour, range(len(palette), 256))]
    image.putpalette([value for colour in colours for value in colour])
    return image


def overlay(image: np.ndarray, labels: np.ndarray, palette: Sequence[Sequence[int]]) -> Image.Image:
    return Image.blend(
        Image.fromarray(viewable(image)), colour_labels(labels, palette).convert("RGB"), 0.55
    )


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    from matplotlib import get_data_path

    return ImageFont.truetype(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), size)


def legend(
    labels: Sequence[int], names: Sequence[str], palette: Sequence[Sequence[int]], size: int = 14
) -> Image.Image:
    """A swatch and a name for each of these labels, of which one may be void."""
    entries = [
        (" ".join(names[n].split())[:40], tuple(palette[n])) if n < len(names) else _VOID_ENTRY
        for n in labels
    ]
    return _draw_legend(tuple(entries), size).copy()


@lru_cache(64)  # one frame mostly shows the classes of the last
def _draw_legend(entries: tuple[tuple[str, tuple[int, ...]], ...], size: int) -> Image.Image:
    font, line, gap = _font(size), size * 4 // 3, size // 3
    width = size + 3 * gap + round(max(font.getlength(name) for name, _ in entries))
    picture = Image.new("RGB", (width, line * len(entries) + gap), "white")
    pen = ImageDraw.Draw(picture)
    for row, (name, colour) in enumerate(entries):
        top = gap + row * line
        pen.rectangle((gap, top, gap + size - 1, top + size - 1), colour, "grey")
        pen.text((size + 2 * gap, top + size // 2), name, "black", font, "lm")
    return picture


def overlay_with_legend(
    image: np.ndarray, labels: np.ndarray, names: Sequence[str], palette: Sequence[Sequence[int]]
) -> Image.Image:
    """The classes that it shows are named in a corner, unless that would hide much of it."""
    step = -(-max(labels.shape) // _LARGEST_OVERLAY)
    image, labels = image[::step, ::step], labels[::step, ::step]
    picture = overlay(image, labels, palette[:256])
    shown = np.flatnonzero(np.bincount(labels.ravel())).tolist()
    key = legend(shown, names, palette, max(10, min(picture.size) // 45))
    if key.height <= picture.height and 6 * key.width * key.height <= labels.size:
        picture.paste(key)
    return picture


def save_picture(picture: Image.Image, path: Path) -> None:
    with atomic_file(path) as file:
        picture.save(file, Image.registered_extensions()[path.suffix], quality=92)
