"""Pictures of images and labels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from ._classes import voc_colour
from ._writing import atomic_file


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


def save_picture(picture: Image.Image, path: Path) -> None:
    with atomic_file(path) as file:
        picture.save(file, Image.registered_extensions()[path.suffix], quality=92)
