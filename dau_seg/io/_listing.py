"""Finding image files."""

import unicodedata
from collections.abc import Collection
from pathlib import Path

from ._faults import data_error

_READ = {".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"}
_READ |= {".pbm", ".pgm", ".ppm"}
# Those in unsupported formats too: they must be reported, not skipped.
SUFFIXES = _READ | {".avif", ".dng", ".heic", ".heif", ".jp2"}
VIDEO_SUFFIXES = {".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ts", ".webm"}
VIDEO_SUFFIXES |= {".wmv"}


def is_litter(path: Path) -> bool:
    return path.name.startswith(".") or path.name == "__MACOSX"


def list_images(folder: Path, suffixes: Collection[str] = SUFFIXES) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.suffix.lower() in suffixes and not is_litter(p))


def composed(text: str) -> str:
    # macOS and Linux store the same accented name as different code points.
    return unicodedata.normalize("NFC", text)


def stem(path: Path) -> str:
    return composed(path.stem)


def page_name(name: str, page: int, pages: int) -> str:
    return f"{name}_p{page:04d}" if pages > 1 else name


def walk_images(
    folder: Path, skipped: Collection[Path] = (), suffixes: Collection[str] = SUFFIXES
) -> list[Path]:
    """Those of all subfolders too, but for hidden ones and the ``skipped``, which are resolved."""
    seen, found, pending = {*skipped, folder.resolve()}, [], [folder]
    while pending:
        current = pending.pop()
        found += [path for path in list_images(current, suffixes) if not path.is_dir()]
        for inner in sorted(current.iterdir()):
            if inner.is_dir() and not is_litter(inner) and inner.resolve() not in seen:
                seen.add(inner.resolve())
                pending.append(inner)
    return sorted(found)


def find_images(source: Path) -> list[Path]:
    """One file, or a folder's images."""
    if not source.exists():
        raise data_error("missing_file", source, "no such image or folder. Check the path.")
    paths = list_images(source) if source.is_dir() else [source]
    if not paths:
        raise data_error(
            "no_images", source, "holds no images. Name the folder that directly holds them."
        )
    return paths
