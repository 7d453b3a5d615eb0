"""An image with its labels."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..io import (
    Classes,
    ImageReader,
    Mask,
    MaskReader,
    Raster,
    check_choice,
    data_error,
    orient,
    stacked_bands,
)


class Shapes(Protocol):
    """Labels that an annotation file describes."""

    def draw(self, path: Path, size: tuple[int, ...], classes: Classes) -> np.ndarray:
        """``size`` is the image's, for a file that does not state it."""


class Pair(NamedTuple):
    name: str
    image: Path
    mask: Path  # or the annotation file
    page: int = 0
    shapes: Shapes | None = None
    more_bands: tuple[Path, ...] = ()  # where each band is a file, those after the first


def read_bands(reader: ImageReader, pair: Pair) -> Raster:
    if pair.more_bands:
        return stacked_bands((pair.image, *pair.more_bands), pair.page)
    return replace(reader, channel_files=1).raster(pair.image, pair.page)


class Sample(NamedTuple):
    image: np.ndarray  # RGB, or the chosen bands
    labels: np.ndarray
    facts: dict[str, Any]  # for the check across files


@dataclass(frozen=True)
class PairReader:
    masks: MaskReader
    images: ImageReader = field(default_factory=ImageReader)
    mask_frame: str = "auto"

    def __post_init__(self) -> None:
        check_choice("mask_frame", self.mask_frame, ("auto", "upright", "stored"))

    def read(self, pair: Pair) -> Sample:
        return self.sample_of(pair, read_bands(self.images, pair))

    def sample_of(self, pair: Pair, raster: Raster) -> Sample:
        image = self.images.convert(raster, pair.image)
        if pair.shapes is None:
            mask = self.masks.read(pair.mask, pair.page)
        else:
            mask = Mask(pair.shapes.draw(pair.mask, image.shape[:2], self.masks.classes))
        labels, facts = mask.labels, mask.facts
        if raster.orientation in range(2, 9) and not mask.is_oriented:
            # Was the mask drawn on the photo as shown, or as stored?
            turned, frame = orient(labels, raster.orientation), self.mask_frame
            if frame == "auto" and turned.shape == labels.shape:
                frame = "unknown"
            elif frame == "auto":
                frame = "stored" if turned.shape == image.shape[:2] else "upright"
            labels, facts["frame"] = turned if frame == "stored" else labels, frame
        if labels.shape != image.shape[:2]:
            raise data_error(
                "size_mismatch",
                pair.mask,
                f"is {labels.shape[1]}x{labels.shape[0]}, but {pair.image} is "
                f"{image.shape[1]}x{image.shape[0]}. Export the mask at the image's size.",
            )
        return Sample(image, labels, facts)
