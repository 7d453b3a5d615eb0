"""A teacher's scores for each image, and the labels that are drawn from them.

Labels are drawn anew at each step, pixel by pixel. On average a student's own loss on them is its
loss on the scores, so any pipeline and any head can be taught as they are.
"""

import io
import math
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
import torch
from PIL import Image

from ..errors import InputError
from ..inference import Piece
from ..io import VOID, DiskCache

_LEVELS = 15  # of a probability: few, so that the files are small
_LEAST_SECOND = 0.15  # below it a second class would be drawn as rare specks
# A class is drawn with the square of its probability, as if two draws had to agree. So a pixel at
# even odds counts half as much as a sure one, and is void otherwise.
_CHANCES = (255 * np.minimum(np.arange(256) / _LEVELS, 1) ** 2).round().astype(np.uint8)
_MOST_BYTES, _LEAST_BYTES = 1 << 18, 1 << 10  # for an image
_SHRINKING = 0.75
_ENTRIES = "teacher-*/*.png"


class TopTwo:
    """Fills ``scores``, ``[H, W, 4]`` uint8: the two likeliest classes, and their probabilities.

    Args:
        labels: The student's label for each of the teacher's classes.
    """

    def __init__(self, size: Sequence[int], labels: Sequence[int]) -> None:
        self.scores, self._labels = np.zeros((*size, 4), np.uint8), torch.tensor(labels)

    def __call__(self, piece: Piece) -> None:
        shares, classes = piece.probabilities().movedim(0, 2).contiguous().topk(2)
        shares, classes = shares.cpu(), classes.cpu()
        is_sure = shares[..., 1] < _LEAST_SECOND
        shares[..., 1][is_sure], classes[..., 1][is_sure] = 0, classes[..., 0][is_sure]
        maps = torch.cat([self._labels[classes], (_LEVELS * shares).round()], 2)
        self.scores[piece.rows, piece.columns] = maps.byte().numpy()


def best_labels(scores: np.ndarray) -> np.ndarray:
    return np.where(scores[..., 2] > 0, scores[..., 0], np.uint8(VOID))


def draw_labels(scores: np.ndarray) -> np.ndarray:
    """With NumPy's global generator, like the rest of a pipeline."""
    first, second, *shares = cv2.split(scores)
    for_first, for_second = (cv2.LUT(share, _CHANCES) for share in shares)
    luck = np.random.randint(255, size=first.shape, dtype=np.uint8)
    labels = np.where(luck < cv2.add(for_first, for_second), second, np.uint8(VOID))
    return np.where(luck < for_first, first, labels)


def resized(maps: np.ndarray, size: Sequence[int]) -> np.ndarray:
    if maps.shape[:2] == tuple(size):
        return maps
    return cv2.resize(maps, (size[1], size[0]), interpolation=cv2.INTER_NEAREST_EXACT)


class ScoreStore:
    """A PNG file for each image, which is shrunk until it fits its share of the budget.

    Args:
        teacher: A digest of all that decides the scores, but the image.
    """

    def __init__(self, folder: str | None, megabytes: float, teacher: str, images: int) -> None:
        self._cache, self._budget = DiskCache("teacher", teacher, folder), megabytes * 2**20
        self.folder = self._cache.folder
        # A power of two, so that runs with about as many images share their files.
        self._share = min(_MOST_BYTES, 2 ** math.floor(math.log2(self._budget / images)))
        if self._share < _LEAST_BYTES:
            raise InputError(
                f"teacher_cfg.cache_megabytes={megabytes} is too little for {images} images. Give "
                f"at least {math.ceil(images * _LEAST_BYTES / 2**20)}."
            )

    def path(self, key: str) -> Path:
        return self.folder / f"{key}-{self._share}.png"

    def has(self, key: str) -> bool:
        """Whether its file is there, and matches its checksums. That marks it as lately used."""
        with suppress(OSError):
            os.utime(self.path(key))
        return self._cache.read(self.path(key).name) is not None

    def write(self, key: str, scores: np.ndarray) -> None:
        size = np.array(scores.shape[:2], float)
        while True:
            shrunk = resized(scores, np.ceil(size).astype(int).tolist())
            Image.fromarray(shrunk).save(content := io.BytesIO(), "PNG")
            if content.tell() <= self._share:
                break
            size *= _SHRINKING
        self._cache.write(self.path(key).name, content.getvalue())

    def read(self, key: str) -> np.ndarray:
        if (content := self._cache.read(self.path(key).name)) is None:
            raise InputError(
                f"{self.path(key)}: these scores of the teacher are gone or damaged. Run the same "
                "command with --resume, which computes them again."
            )
        return np.asarray(Image.open(io.BytesIO(content)))

    def trim(self, keys: Collection[str]) -> int:
        """Make room by the other runs' least lately used files. Returns the bytes of these keys."""
        needed, files = set(map(self.path, keys)), {}
        for path in self.folder.parent.glob(_ENTRIES):
            with suppress(OSError):  # another run is trimming too
                files[path] = path.stat()
        excess = sum(file.st_size for file in files.values()) - self._budget
        for path in sorted(files.keys() - needed, key=lambda path: files[path].st_mtime):
            if excess <= 0:
                break
            path.unlink(missing_ok=True)
            excess -= files[path].st_size
        return sum(files[path].st_size for path in needed & files.keys())
