"""A file's pixels as they are stored, whatever the format."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ._faults import data_error

# Just under the size at which Pillow refuses a file.
MAX_PIXELS = 175_000_000
MAX_SAMPLES = 4 * MAX_PIXELS
MAX_BANDS, MAX_PAGES = 64, 10_000


class Header(NamedTuple):
    pages: int
    bands: int  # without alpha
    is_deep: bool  # more than 8 bits, signed, or floating-point
    orientation: int = 1


@dataclass
class Raster:
    pixels: np.ndarray  # [H, W, bands], alpha included
    orientation: int = 1
    palette: np.ndarray | None = None  # [entries, 3]
    has_alpha: bool = False
    is_rgb: bool = False
    grey_bits: int = 8  # of a grey file with fewer than 8, whose values are not scaled here
    white_is_zero: bool = False
    lossy: str = ""  # the compression's name
    no_data: float | None = None
    is_photo: bool = False  # it names its camera

    def missing(self) -> np.ndarray | None:
        """The upright ``[H, W]`` mask of the pixels that hold no data, if there are any."""
        bands = self.pixels[..., : self.pixels.shape[2] - self.has_alpha]
        if self.no_data is None and bands.dtype.kind != "f":
            return None
        missing = np.asarray(is_no_data(bands, self.no_data).all(2))
        return orient(missing, self.orientation) if missing.any() else None


def is_no_data(values: np.ndarray, no_data: float | None) -> np.ndarray:
    if values.dtype.kind != "f":
        return values == no_data if no_data is not None else np.zeros(values.shape, bool)
    # Writers round the lowest float32 to a few digits.
    is_stated = np.isclose(values, np.nan if no_data is None else no_data, rtol=1e-5, atol=0)
    return is_stated | ~np.isfinite(values)


def too_large(path: Path) -> InputError:
    return data_error(
        "too_large",
        path,
        f"is over the limit of {MAX_PIXELS // 10**6} megapixels. Shrink or cut it.",
    )


def check_limits(path: Path, height: int, width: int, bands: int = 1, pages: int = 1) -> None:
    if height * width > MAX_PIXELS:
        raise too_large(path)
    if height * width * bands > MAX_SAMPLES:
        raise data_error(
            "too_large",
            path,
            f"has {height * width * bands // 10**6:,} million samples (pixels times bands), and "
            f"the limit is {MAX_SAMPLES // 10**6}. Cut it, or save fewer bands.",
        )
    for count, limit, what in (bands, MAX_BANDS, "bands"), (pages, MAX_PAGES, "pages"):
        if count > limit:
            raise data_error(
                "too_large", path, f"has over {limit:,} {what}, which is the limit. Save fewer."
            )


def orient(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn an array upright, as EXIF and TIFF define the orientations 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::down, ::across])
