"""A teacher's scores for each image, and the labels that are drawn from them.

Labels are drawn anew at each step, pixel by pixel. On average a student's own loss on them is its
loss on the scores, so any pipeline and any head can be distilled unchanged.
"""

import io
import os
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
import torch
from filelock import Timeout
from PIL import Image

from .._console import warn
from ..errors import InputError
from ..inference import Piece
from ..io import VOID, DiskCache, locked

_LEVELS = 15  # of a probability: few, so that the files are small
_MIN_SECOND = 0.15  # below it a second class would be drawn as rare specks
# A class is drawn with the square of its probability, as if two draws had to agree. So a pixel at
# even odds counts half as much as a sure one, and is void otherwise.
_CHANCES = (255 * np.minimum(np.arange(256) / _LEVELS, 1) ** 2).round().astype(np.uint8)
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
        is_sure = shares[..., 1] < _MIN_SECOND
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
        share: The most bytes for an image.
    """

    _own_lock: Path | None = None

    def __init__(self, folder: str | None, teacher: str, megabytes: float, share: int) -> None:
        self._cache, self._budget = DiskCache("teacher", teacher, folder), megabytes * 2**20
        self.folder, self._share = self._cache.folder, share

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Meanwhile, no other run makes room in this folder."""
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(path := self.folder / f"{uuid.uuid4().hex}.lock"))
            except OSError as error:
                warn(f"{self.folder}: cannot be used ({error.strerror}), so nothing is cached.")
                root = stack.enter_context(TemporaryDirectory())
                self._cache.folder = self.folder = Path(root, self.folder.name)
                path = self.folder / path.name
            self._own_lock = path
            yield
        path.unlink(missing_ok=True)

    def _is_held(self, lock: Path) -> bool:
        try:
            with locked(lock, wait=False):
                lock.unlink(missing_ok=True)  # its run was killed
        except Timeout:
            return True
        return False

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
        """Delete finished runs' least recently used files. Returns the bytes of these keys."""
        needed, files = set(map(self.path, keys)), {}
        for path in self.folder.parent.glob(_ENTRIES):
            with suppress(OSError):  # another run is trimming too
                files[path] = path.stat()
        excess = sum(file.st_size for file in files.values()) - self._budget
        locks = set(self.folder.parent.glob("teacher-*/*.lock")) - {self._own_lock}
        busy = {lock.parent for lock in locks if excess > 0 and self._is_held(lock)}
        spare = (path for path in files.keys() - needed if path.parent not in busy)
        for path in sorted(spare, key=lambda path: files[path].st_mtime):
            if excess <= 0:
                break
            path.unlink(missing_ok=True)
            excess -= files[path].st_size
        return sum(files[path].st_size for path in needed & files.keys())
