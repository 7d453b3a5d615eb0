"""From a file's pixels to the 8-bit bands that a network is given."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ._decoding import is_grey, read_header, read_raster
from ._faults import check_choice, data_error, option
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


def _is_range(given: Any) -> bool:
    try:
        ends = np.asarray(given)
    except ValueError:  # rows of several lengths
        return False
    if ends.shape[-1:] != (2,) or ends.ndim > 2 or ends.dtype.kind not in "iuf":
        return False
    return bool(((np.diff(ends) > 0) & (np.diff(ends) < np.inf)).all())


def stacked_bands(paths: Sequence[Path], page: int = 0) -> Raster:
    """One image, from a grey file for each band."""
    rasters = [read_raster(path, page) for path in paths]
    for path, raster in zip(paths, rasters, strict=True):
        if raster.pixels.shape != (*rasters[0].pixels.shape[:2], 1):
            raise data_error(
                "wrong_bands",
                path,
                f"is one band of several, so it must be grey and as large as {paths[0].name}.",
            )
    return replace(rasters[0], pixels=np.concatenate([raster.pixels for raster in rasters], 2))


@dataclass(frozen=True)
class ImageReader:
    """Args: ``value_range``, ``bands``, ``tiff_pages`` and ``channel_files``; see docs/data.md."""

    value_range: Sequence[Any] | None = None  # None: 16 bits are read by their high byte
    bands: Sequence[int] | None = None
    tiff_pages: str = "images"
    channel_files: int = field(default=1, repr=False)  # NAME_0000 and the next are one image
    is_own_range: bool = field(default=False, repr=False)  # a user's may cut off the background

    def __post_init__(self) -> None:
        check_choice("tiff_pages", self.tiff_pages, ("images", "bands"))
        if self.value_range is not None and not _is_range(self.value_range):
            raise InputError(
                f"value_range is {self.value_range!r}. Give [LOW,HIGH], or one such for each band."
            )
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

    def files_of(self, path: Path) -> list[Path]:
        """All files of the image that this one belongs to."""
        case = re.fullmatch(r"(.+)_\d{4}", path.stem) if self.channel_files > 1 else None
        if not case or not is_grey(path):
            return [path]
        paths = [path.with_stem(f"{case[1]}_{n:04}") for n in range(self.channel_files)]
        if path not in paths or not all(map(Path.is_file, paths)):
            raise data_error(
                "wrong_bands",
                path,
                f"is one channel of an image, and the network reads {paths[0].name} to "
                f"{paths[-1].name}. Give exactly those.",
            )
        return paths

    def raster(self, path: Path, page: int = 0) -> Raster:
        if len(paths := self.files_of(path)) > 1:
            return stacked_bands(paths, page)
        return read_raster(path, page, self.tiff_pages == "bands")

    @property
    def ends(self) -> np.ndarray:
        """The lows and the highs of ``value_range``: one of each, or one for each band."""
        return np.asarray(self.value_range, float).reshape(-1, 2).T

    @property
    def stretches_8_bits(self) -> bool:
        """Else an 8-bit image is taken to be stretched already."""
        if self.value_range is None:
            return False
        return bool(self.ends[0].min() >= 0 and 1 < self.ends[1].max() <= 255)

    def describe_range(self) -> str:
        spans = ", ".join(f"{low:g} to {high:g}" for low, high in self.ends.T)
        return spans if self.ends.shape[1] == 1 else f"{spans}, band by band,"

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

    def extremes(self, raster: Raster, source: Path) -> list[list[float]]:
        """The lowest and highest values that matter, or nothing: of all bands, then of each."""
        step = max(1, int((raster.pixels[..., 0].size / 1e6) ** 0.5))
        pixels, found = self._chosen(raster, source)[::step, ::step], []
        for values in pixels, *np.moveaxis(pixels, 2, 0):
            values = _without_fill(values[~is_no_data(values, raster.no_data)].astype(float))
            ends = np.percentile(values, [_CLIPPED, 100 - _CLIPPED]) if values.size else values
            found.append(ends.tolist())
        return found

    def convert(self, raster: Raster, source: Path | str) -> np.ndarray:
        """The upright ``[H, W, bands]`` uint8 image. One band is repeated, as grey."""
        pixels = self._chosen(raster, source)
        if self.value_range and (pixels.dtype != np.uint8 or self.stretches_8_bits):
            wide, (low, high) = np.promote_types(pixels.dtype, np.float32), self.ends
            if len(low) not in (1, pixels.shape[2]):
                raise data_error(
                    "wrong_bands",
                    source,
                    f"has {pixels.shape[2]} bands to read, and value_range has {len(low)} ranges. "
                    "Give one range, or one for each band.",
                )
            low, high, factor = (row.astype(wide) for row in (low, high, 255 / (high - low)))
            scaled = (pixels.astype(wide).clip(low, high) - low) * factor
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

    def is_out_of_range(self, raster: Raster, source: Path | str) -> bool:
        """Whether ``convert`` would leave little but black or white of a deep image."""
        if self.is_own_range or raster.pixels.dtype == np.uint8 or raster.palette is not None:
            return False
        pixels = self._chosen(raster, source)[::3, ::3]
        if not self.value_range:  # a 12-bit or 14-bit camera's file does not say that it is one
            return bool(pixels.dtype.kind != "f" and 0 < pixels.max() < 2**14)
        (low, high), has_data = self.ends, ~is_no_data(pixels, raster.no_data)
        is_clipped = ((pixels < low) | (pixels > high))[has_data]
        return bool(is_clipped.size and is_clipped.mean() > 0.9 and np.ptp(pixels[has_data]))

    @property
    def range_fault(self) -> str:
        if self.value_range:
            return (
                f"nearly all its values lie outside the run's {self.describe_range()}. Scale it "
                "as the training images were, or train on such images."
            )
        return (
            "fills 14 of its 16 bits at most, and the run was trained on 8-bit images, so it would "
            "be read as nearly black. Save it with 8 bits, or stretch it over all 16."
        )

    def read(self, path: Path, page: int = 0) -> np.ndarray:
        return self.convert(self.raster(path, page), path)


def read_image(path: Path) -> np.ndarray:
    return ImageReader().read(path)
