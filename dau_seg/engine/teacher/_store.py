"""Keeps teachers' scores on disk, within a budget, for resumes and for other students."""

import io
import math
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from ...errors import InputError
from ...io import atomic_file, cache_folder
from ._scores import resized

_MOST_BYTES, _LEAST_BYTES = 1 << 18, 1 << 10  # for an image
_SHRINKING = 0.75
_ENTRIES = "teacher-*/??/*.png"


class ScoreStore:
    """A PNG file for each image, which is shrunk until it fits its share of the budget.

    Args:
        teacher: A digest of all that decides the scores, but the image.
    """

    def __init__(self, folder: str | None, megabytes: float, teacher: str, images: int) -> None:
        self._root = Path(folder).expanduser().absolute() if folder else cache_folder()
        self.folder, self._budget = self._root / f"teacher-{teacher}", megabytes * 2**20
        # A power of two, so that runs with about as many images share their files.
        self._share = min(_MOST_BYTES, 2 ** math.floor(math.log2(self._budget / images)))
        if self._share < _LEAST_BYTES:
            raise InputError(
                f"teacher_cfg.cache_megabytes={megabytes} is too little for {images} images. Give "
                f"at least {math.ceil(images * _LEAST_BYTES / 2**20)}."
            )

    def path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key}-{self._share}.png"

    def has(self, key: str) -> bool:
        """Whether its file is there, and matches its checksums. That marks it as lately used."""
        try:
            with Image.open(self.path(key)) as image:
                image.verify()
        except Exception:  # a damaged file can fail in any way
            return False
        with suppress(OSError):
            os.utime(self.path(key))
        return True

    def write(self, key: str, scores: np.ndarray) -> None:
        size = np.array(scores.shape[:2], float)
        while True:
            shrunk = resized(scores, np.ceil(size).astype(int).tolist())
            Image.fromarray(shrunk).save(content := io.BytesIO(), "PNG")
            if content.tell() <= self._share:
                break
            size *= _SHRINKING
        with atomic_file(self.path(key)) as file:
            file.write(content.getvalue())

    def read(self, key: str) -> np.ndarray:
        try:
            with Image.open(self.path(key)) as image:
                return np.asarray(image)
        except (OSError, SyntaxError) as error:
            raise InputError(
                f"{self.path(key)}: these scores of the teacher are gone or damaged. Run the same "
                "command with --resume, which computes them again."
            ) from error

    def trim(self, keys: Collection[str]) -> int:
        """Make room by the other runs' least lately used files. Returns the bytes of these keys."""
        needed, files = set(map(self.path, keys)), {}
        for path in self._root.glob(_ENTRIES):
            with suppress(OSError):  # another run is trimming too
                files[path] = path.stat()
        excess = sum(file.st_size for file in files.values()) - self._budget
        for path in sorted(files.keys() - needed, key=lambda path: files[path].st_mtime):
            if excess <= 0:
                break
            path.unlink(missing_ok=True)
            excess -= files[path].st_size
        return sum(files[path].st_size for path in needed & files.keys())
