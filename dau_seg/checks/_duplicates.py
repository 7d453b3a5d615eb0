"""Finds the images that two splits have in common."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from ..datasets import Pair
from ..io import Facts

_NEAR_COPY = 0.75  # the root-mean-square difference of two thumbnails, in grey levels
_MOST_DISTANCES = 1 << 22  # held at once


def image_facts(image: np.ndarray) -> Facts:
    """What ``find_copies`` needs."""
    thumbnail = cv2.resize(image[..., 0], (16, 16), interpolation=cv2.INTER_AREA)
    return {
        "content": hashlib.blake2s(image.tobytes(), digest_size=12).hexdigest(),
        "thumbnail": thumbnail.tobytes().hex(),
        "contrast": int(image.max()) - int(image.min()),
    }


class Copy(NamedTuple):
    number: int  # among the other images
    original: int  # among the known ones
    is_exact: bool  # else it was saved or sized anew


def _thumbnails(images: Sequence[Facts], numbers: Sequence[int]) -> np.ndarray:
    rows = [np.frombuffer(bytes.fromhex(images[n]["thumbnail"]), np.uint8) for n in numbers]
    return np.array(rows, float)


def find_copies(known: Sequence[Facts], others: Sequence[Facts]) -> Iterator[Copy]:
    """The other images that are among the known ones. Blank images copy nothing."""
    originals = {facts["content"]: n for n, facts in enumerate(known) if facts.get("contrast")}
    left = []
    for number, facts in enumerate(others):
        if facts.get("content") in originals:
            yield Copy(number, originals[facts["content"]], is_exact=True)
        elif facts.get("contrast") and originals:
            left.append(number)
    numbers = list(originals.values())
    old, at_once = _thumbnails(known, numbers), max(1, _MOST_DISTANCES // max(1, len(numbers)))
    for part in (left[start : start + at_once] for start in range(0, len(left), at_once)):
        new = _thumbnails(others, part)
        nearest = ((old**2).sum(1) - 2 * new @ old.T).argmin(1)
        distances = ((new - old[nearest]) ** 2).mean(1) ** 0.5
        for row in np.flatnonzero(distances < np.minimum(_NEAR_COPY, new.std(1) / 20)).tolist():
            yield Copy(part[row], numbers[nearest[row]], is_exact=False)


def find_duplicates(
    first: list[tuple[Pair, Facts]], other: list[tuple[Pair, Facts]]
) -> tuple[list[str], list[str]]:
    """Images of ``other`` that ``first`` has too: pixel for pixel, and saved or sized anew."""
    same: list[str] = []
    near: list[str] = []
    for copy in find_copies([facts for _, facts in first], [facts for _, facts in other]):
        text = f"{other[copy.number][0].name} (as {first[copy.original][0].name})"
        (same if copy.is_exact else near).append(text)
    return same, near
