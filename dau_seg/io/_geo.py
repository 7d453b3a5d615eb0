"""Where a GeoTIFF lies, and writing labels at the same place."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ._classes import VOID, VOID_COLOUR

GeoTags = tuple[tuple[int, int, int, Any], ...]  # as tifffile writes them: code, type, count, value
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION = 33550, 33922, 34264
# With the three of the coordinate system, and RPCs.
_PLACE_TAGS = _PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, 34735, 34736, 34737, 50844
_NO_DATA_TAG = 42113


def geo_tags(page: Any) -> GeoTags:
    tags = [page.tags[code] for code in _PLACE_TAGS if code in page.tags]
    return tuple((tag.code, int(tag.dtype), tag.count, _stored_value(page, tag)) for tag in tags)


def _stored_value(page: Any, tag: Any) -> Any:
    """Text stays bytes: the keys count in them, and GDAL writes accents in any encoding."""
    if tag.dtype != tifffile.DATATYPE.ASCII:
        return tag.value
    page.parent.filehandle.seek(tag.valueoffset)
    return page.parent.filehandle.read(tag.count)


def _pixels_to_map(tags: GeoTags) -> np.ndarray | None:
    """The 3x3 matrix for (x, y, 1)."""
    values = {code: value for code, _, _, value in tags}
    if np.size(values.get(_TRANSFORMATION, ())) == 16:
        return np.reshape(values[_TRANSFORMATION], (4, 4))[np.ix_([0, 1, 3], [0, 1, 3])]
    if np.size(values.get(_PIXEL_SCALE, ())) < 2 or np.size(values.get(_TIE_POINTS, ())) != 6:
        return None
    (across, down, *_), (x, y, _, east, north, _) = values[_PIXEL_SCALE], values[_TIE_POINTS]
    return np.array([[across, 0, east - x * across], [0, -down, north + y * down], [0, 0, 1]])


def distance_on_map(first: GeoTags, second: GeoTags, size: Sequence[int]) -> float:
    """By how many pixels the corners of two rasters lie apart; 0 unless both state their place."""
    one, other = _pixels_to_map(first), _pixels_to_map(second)
    if one is None or other is None or not np.linalg.det(one):
        return 0
    corners = np.array([[0, size[1], 0], [0, 0, size[0]], [1, 1, 1]])
    return float(np.abs(np.linalg.solve(one, other @ corners) - corners).max())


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
