"""Finds the images that two splits have in common."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ..io import Facts
from ._pairs import Pair

_NEAR_COPY = 0.75  # the root-mean-square difference of two thumbnails, in grey levels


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
    if not left:
        return
    numbers = list(originals.values())
    old, new = _thumbnails(known, numbers), _thumbnails(others, left)
    # Means of 4x4 blocks differ no more than their pixels, so a tree of them finds the candidates.
    coarse_old, coarse_new = (
        t.reshape(-1, 4, 4, 4, 4).mean((2, 4)).reshape(-1, 16) for t in (old, new)
    )
    gaps, nearest = KDTree(coarse_old).query(coarse_new, 8, distance_upper_bound=4 * _NEAR_COPY)
    for row in np.flatnonzero(np.isfinite(gaps[:, 0])).tolist():
        candidates = nearest[row][np.isfinite(gaps[row])]
        distances = ((old[candidates] - new[row]) ** 2).mean(1) ** 0.5
        if distances.min() < min(_NEAR_COPY, new[row].std() / 20):
            yield Copy(left[row], numbers[candidates[distances.argmin()]], is_exact=False)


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


def find_augmented_copies(first: Sequence[Pair], other: Sequence[Pair]) -> list[str]:
    """Roboflow names each copy of a photo PHOTO.rf.HASH. Those of ``other`` that ``first`` has."""

    def photo(pair: Pair) -> str:
        return pair.image.name.rpartition(".rf.")[0]

    photos = set(map(photo, first)) - {""}
    return [photo(pair) for pair in other if photo(pair) in photos]
