"""Finding and decoding image files."""

import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from ..errors import InputError

SUFFIXES = {".bmp", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"}
# Just under the size at which Pillow refuses a file; its warning at half of that is moot.
MAX_PIXELS = 175_000_000
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP")
_OTHER_IMAGE_SUFFIXES = {".avif", ".dng", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".pgm", ".ppm"}


def is_litter(path: Path) -> bool:
    return path.name.startswith(".") or path.name == "__MACOSX"


def list_images(folder: Path) -> list[Path]:
    """A folder's images, with those in unsupported formats: these must be reported, not skipped."""
    suffixes = SUFFIXES | _OTHER_IMAGE_SUFFIXES
    return sorted(p for p in folder.iterdir() if p.suffix.lower() in suffixes and not is_litter(p))


def stem(path: Path) -> str:
    # macOS and Linux store the same accented name as different code points.
    return unicodedata.normalize("NFC", path.stem)


@contextmanager
def open_image(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path}: is over the limit of {MAX_PIXELS // 10**6} megapixels. Shrink or cut it."
    try:
        with Image.open(path, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}). Restore it.") from error
    except UnidentifiedImageError as error:
        raise InputError(
            f"{path}: is not a JPEG, PNG, BMP, TIFF or WebP image. Convert, replace or remove it."
        ) from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise InputError(f"{path}: is cut off or damaged ({error}). Copy it again.") from error


def read_oriented(path: Path) -> tuple[np.ndarray, int]:
    """The upright picture as 8-bit RGB, and the EXIF orientation that was applied."""
    with open_image(path) as image:
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode[0] not in "IF":
            if "transparency" in image.info:
                image = image.convert("RGBA")
            return np.asarray(image.convert("RGB")), orientation
        grey = np.asarray(image)
    if grey.dtype.kind == "f" or grey.min() < 0 or grey.max() > 0xFFFF:
        raise InputError(f"{path}: holds {grey.dtype} values of unknown range. Save 8 or 16 bits.")
    return np.repeat((grey >> 8).astype(np.uint8)[..., None], 3, axis=2), orientation


def read_image(path: Path) -> np.ndarray:
    return read_oriented(path)[0]


def orient(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn an array as EXIF would turn an image with that orientation."""
    image = Image.fromarray(pixels)
    image.getexif()[ExifTags.Base.Orientation] = orientation
    ImageOps.exif_transpose(image, in_place=True)
    return np.asarray(image)


def find_images(source: Path) -> list[Path]:
    """One file, or a folder's images."""
    if not source.exists():
        raise InputError(f"{source}: no such image or folder. Check the path.")
    paths = list_images(source) if source.is_dir() else [source]
    if not paths:
        raise InputError(f"{source}: holds no images. Name the folder that directly holds them.")
    return paths
