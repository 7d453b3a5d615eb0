"""From a file's pixels to the 8-bit bands that a network is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ._decoding import read_header, read_raster
from ._faults import data_error
from ._options import check_choice, option
from ._raster import Raster, is_no_data, orient

_CLIPPED = 0.01  # per cent at each end of an image's values: hot and dead pixels
_FILL_GAP = 10  # times the range of the other values
_USUAL_FILLS = -9999, -32767, -32768, -99999, -999, float(np.finfo(np.float32).min)


def _without_fill(values: np.ndarray) -> np.ndarray:
    """Without a lowest or highest value far from all others, as an untagged -9999 does."""
    if values.size and np.ptp(values) == 0:
        return values[:0] if values[0] in _USUAL_FILLS else values
    for pick in np.min, np.max:
        rest = values[values != pick(values)] if values.size else values
        if rest.size:
            gaps = 0.5 if pick(values) in _USUAL_FILLS else _FILL_GAP
            values = rest if abs(pick(rest) - pick(values)) > gaps * np.ptp(rest) > 0 else values
    return values


def _as_shown(raster: Raster) -> np.ndarray:
    pixels = raster.pixels
    if raster.palette is not None:
        return raster.palette.take(pixels[..., 0], 0, mode="clip")
    if raster.grey_bits < 8:
        pixels = pixels * np.uint8(255 // (2**raster.grey_bits - 1))
    return ~pixels if raster.white_is_zero and pixels.dtype.kind == "u" else pixels


@dataclass(frozen=True)
class ImageReader:
    """Args: ``value_range``, ``bands`` and ``tiff_pages``, as in docs/data.md."""

    value_range: Sequence[float] | None = None  # None: 16 bits are read by their high byte
    bands: Sequence[int] | None = None
    tiff_pages: str = "images"

    def __post_init__(self) -> None:
        check_choice("tiff_pages", self.tiff_pages, ("images", "bands"))
        ends = np.asarray((0, 1) if self.value_range is None else self.value_range)
        if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not 0 < np.diff(ends) < np.inf:
            raise InputError(f"value_range is {self.value_range!r}. Give [LOW,HIGH].")
        bands = np.asarray([0] if self.bands is None else self.bands)
        if bands.ndim != 1 or bands.dtype.kind != "i" or bands.min() < 0:
            raise InputError(f"bands is {self.bands!r}. List them from 0, such as [3,2,1].")

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ImageReader":
        """From a dataset's config, once it is inferred."""
        known = {key: options[key] for key in cls.__dataclass_fields__ if key in options}
        return cls(**{key: value for key, value in known.items() if value != "auto"})

    @property
    def band_count(self) -> int:
        return 3 if self.bands is None or len(self.bands) == 1 else len(self.bands)

    def page_count(self, path: Path) -> int:
        return read_header(path, self.tiff_pages == "bands").pages

    def raster(self, path: Path, page: int = 0) -> Raster:
        return read_raster(path, page, self.tiff_pages == "bands")

    def _chosen(self, raster: Raster, source: Path | str) -> np.ndarray:
        pixels = _as_shown(raster)
        count = pixels.shape[2]
        if self.bands is None:
            count = 3 if raster.is_rgb else count - raster.has_alpha
            if count in (1, 3):
                return pixels[..., :count]
        elif max(self.bands) < count:
            return pixels[..., list(self.bands)]
        raise data_error(
            "wrong_bands",
            source,
            f"has {count} bands, and the network reads {list(self.bands or range(3))}. "
            f"Give images like those of the run, or train with {option('bands', '[0,1,2]')}.",
        )

    def extremes(self, raster: Raster, source: Path) -> list[float]:
        """The lowest and highest values that matter; nothing if there are none."""
        step = max(1, int((raster.pixels[..., 0].size / 1e6) ** 0.5))
        values = self._chosen(raster, source)[::step, ::step]
        values = _without_fill(values[~is_no_data(values, raster.no_data)].astype(float))
        return np.percentile(values, [_CLIPPED, 100 - _CLIPPED]).tolist() if values.size else []

    def convert(self, raster: Raster, source: Path | str) -> np.ndarray:
        """The upright ``[H, W, bands]`` uint8 image. One band is repeated, as grey."""
        pixels, ends = self._chosen(raster, source), self.value_range
        if ends and (pixels.dtype != np.uint8 or (ends[0] >= 0 and 1 < ends[1] <= 255)):
            wide = np.promote_types(pixels.dtype, np.float32)
            scaled = (pixels.astype(wide).clip(ends[0], ends[1]) - ends[0]) * (
                255 / (ends[1] - ends[0])
            )
            pixels = np.nan_to_num(scaled, copy=False).round().astype(np.uint8)
        elif pixels.dtype != np.uint8:
            if pixels.dtype.kind == "f" or pixels.min() < 0 or pixels.max() > 0xFFFF:
                raise data_error(
                    "no_value_range",
                    source,
                    f"holds {pixels.dtype} values, and there is no range for them. Save "
                    f"8 bits, or train on such images, or with {option('value_range', '[0,1]')}.",
                )
            pixels = (pixels.astype(np.uint16) >> 8).astype(np.uint8)
        return orient(pixels.repeat(3, 2) if pixels.shape[2] == 1 else pixels, raster.orientation)

    def read(self, path: Path, page: int = 0) -> np.ndarray:
        return self.convert(self.raster(path, page), path)


def read_image(path: Path) -> np.ndarray:
    return ImageReader().read(path)
