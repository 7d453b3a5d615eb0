"""Where a GeoTIFF lies, and writing labels at the same place."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ._classes import VOID, VOID_COLOUR

GeoTags = tuple[tuple[int, int, int, Any], ...]  # as tifffile writes them: code, type, count, value
# The pixel scale, tie points, transformation, the three of the coordinate system, and RPCs.
_PLACE_TAGS = 33550, 33922, 34264, 34735, 34736, 34737, 50844
_NO_DATA_TAG = 42113


def geo_tags(page: Any) -> GeoTags:
    tags = [page.tags[code] for code in _PLACE_TAGS if code in page.tags]
    return tuple((tag.code, int(tag.dtype), tag.count, tag.value) for tag in tags)


def write_geotiff(
    path: Path, labels: np.ndarray, palette: Sequence[Sequence[int]], tags: GeoTags
) -> None:
    colours = np.zeros((256, 3), np.uint16)
    colours[: len(palette)], colours[VOID] = palette, VOID_COLOUR
    tifffile.imwrite(
        path,
        labels,
        photometric="palette",
        colormap=colours.T * 257,
        compression="zlib",
        metadata=None,
        extratags=[(*tag, True) for tag in tags] + [(_NO_DATA_TAG, 2, 0, str(VOID), True)],
    )
