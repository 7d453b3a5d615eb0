"""Opening image files of every format, with one message for each way in which that fails."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

import cv2
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from ..errors import InputError
from ._faults import data_error
from ._raster import Header, Raster, check_limits, too_large
from ._text import read_json

warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # we have a limit

_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "GIF", "PPM")
_TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_PNG_DEPTH = 24  # the byte of the file that holds it


def _tiff() -> ModuleType:
    """Imported at the first TIFF, since its codecs are large."""
    from . import _tiff_reading

    return _tiff_reading


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, bytes]]:
    """The file and its first bytes. labelme's JSON may hold its image itself."""
    try:
        embedded = path.suffix.lower() == ".json" and read_json(path)["imageData"]
        with io.BytesIO(base64.b64decode(embedded)) if embedded else path.open("rb") as file:
            start = file.read(32)
            file.seek(0)
            yield file, start
    except (InputError, MemoryError, ImportError):
        raise
    except Image.DecompressionBombError as error:
        raise too_large(path) from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise data_error(
            "missing_file", path, f"cannot be opened ({error.strerror}). Restore it."
        ) from error
    except UnidentifiedImageError as error:
        raise data_error(
            "unsupported_format",
            path,
            "is not a JPEG, PNG, TIFF, BMP, WebP, GIF or PNM image. Convert, replace or remove it.",
        ) from error
    except Exception as error:  # each codec has errors of its own
        raise data_error(
            "damaged_file", path, f"is cut off or damaged ({error}). Copy it again."
        ) from error


def is_tiff(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) in _TIFF_MARKS
    return False


def _is_deep(image: Image.Image, start: bytes) -> bool:
    return image.mode[0] in "IF" or (image.format == "PNG" and start[_PNG_DEPTH] == 16)


def _page_count(image: Image.Image) -> int:
    # The further frames of a JPEG are previews and depth maps.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _orientation(image: Image.Image) -> int:
    return image.getexif().get(ExifTags.Base.Orientation, 1)


def names_a_camera(image: Image.Image) -> bool:
    return bool({ExifTags.Base.Make, ExifTags.Base.Model} & set(image.getexif()))


def read_orientation(path: Path) -> int:
    with _opened(path) as (file, start):
        if start.startswith(_TIFF_MARKS):
            return _tiff().header(path, False).orientation
        with Image.open(file, formats=_FORMATS) as image:
            return _orientation(image)


def read_header(path: Path, pages_are_bands: bool = False) -> Header:
    if path.suffix == ".mat":
        return Header(1, 1, False)
    with _opened(path) as (file, start):
        if start.startswith(_TIFF_MARKS):
            return _tiff().header(path, pages_are_bands)
        with Image.open(file, formats=_FORMATS) as image:
            check_limits(path, image.height, image.width, pages=_page_count(image))
            return Header(_page_count(image), 3, _is_deep(image, start))


def _lossy(image: Image.Image, file: BinaryIO) -> str:
    if image.format != "WEBP":
        return "JPEG" if image.format in ("JPEG", "MPO") else ""
    file.seek(12)
    while chunk := file.read(8):
        if chunk.startswith(b"VP8L"):
            return ""
        size = int.from_bytes(chunk[4:], "little")
        file.seek(16 if chunk.startswith(b"ANMF") else size + size % 2, io.SEEK_CUR)
    return "lossy WebP"


def _from_pillow(image: Image.Image, file: BinaryIO, start: bytes) -> Raster:
    orientation = _orientation(image)
    image.load()
    is_photo = names_a_camera(image)
    lossy, bits = _lossy(image, file), start[_PNG_DEPTH] if image.format == "PNG" else 8
    if bits == 16 and image.mode[0] != "I":  # Pillow has kept only the high bytes
        file.seek(0)
        stored = cv2.imdecode(np.frombuffer(file.read(), np.uint8), cv2.IMREAD_UNCHANGED)
        assert stored is not None  # Pillow has read it
        pixels = stored[..., [2, 1, 0, 3][: stored.shape[2]]]
        has_alpha = pixels.shape[2] == 4
        return Raster(pixels, orientation, has_alpha=has_alpha, is_rgb=True, is_photo=is_photo)
    if image.mode not in ("1", "L", "LA", "P", "RGB", "RGBA") and image.mode[0] not in "IF":
        image = image.convert("RGB")
    raster = Raster(np.atleast_3d(np.asarray(image)), orientation, lossy=lossy, is_photo=is_photo)
    raster.has_alpha, raster.is_rgb = image.mode.endswith("A"), image.mode.startswith("RGB")
    if image.mode == "P":
        raster.palette = np.array(image.getpalette() or [], np.uint8).reshape(-1, 3)
    elif image.mode == "1":
        raster.pixels, raster.grey_bits = (raster.pixels != 0).astype(np.uint8), 1
    elif image.mode == "L" and bits < 8:  # Pillow has stretched these to 255
        raster.pixels, raster.grey_bits = raster.pixels // (255 // (2**bits - 1)), bits
    return raster


def read_raster(path: Path, page: int = 0, pages_are_bands: bool = False) -> Raster:
    with _opened(path) as (file, start):
        if start.startswith(_TIFF_MARKS):
            return _tiff().read(path, page, pages_are_bands)
        with Image.open(file, formats=_FORMATS) as image:
            check_limits(path, image.height, image.width)
            image.seek(page)
            return _from_pillow(image, file, start)


def is_grey(path: Path) -> bool:
    """Whether it stores one band."""
    with _opened(path) as (file, start):
        if start.startswith(_TIFF_MARKS):
            return _tiff().header(path, False).bands == 1
        with Image.open(file, formats=_FORMATS) as image:
            return len(image.getbands()) == 1
