"""Finds the images that two splits have in common."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ..io import Facts
from ._pairs import Pair

# The root-mean-square difference of two thumbnails, in grey levels: by itself, and to look closer.
_NEAR_COPY, _CANDIDATE = 0.75, 12.0
_MOST_COMPARED = 3  # originals, for each image
_LEAST_CHANGE = 14  # grey levels, over a few pixels
_EDGE_SHARE = 0.3  # of the contrast nearby, by which another way of resizing may differ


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


def _blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), sigma)


def _has_its_own_noise(one: np.ndarray, other: np.ndarray, is_flat: np.ndarray) -> bool:
    """As a second exposure of a still scene has. A copy shares the original's fine detail."""
    details = np.array([(_blurred(i, 0.7) - _blurred(i, 1.5))[is_flat] for i in (one, other)])
    return bool(details.std(1).min() > 0.3 and np.corrcoef(details)[0, 1] < 0.3)


def is_resaved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether resizing and compression explain all differences. A small new object counts."""
    size = min(first.shape[1::-1], second.shape[1::-1], key=math.prod)
    one, other = (
        cv2.resize(image.mean(2, np.float32), size, interpolation=cv2.INTER_AREA)
        for image in (first, second)
    )
    smooth, window = [_blurred(image, 1.5) for image in (one, other)], np.ones((5, 5), np.uint8)
    contrast = np.minimum(*(cv2.morphologyEx(i, cv2.MORPH_GRADIENT, window) for i in smooth))
    change = (abs(smooth[0] - smooth[1]) - _EDGE_SHARE * contrast).max()
    if change > _LEAST_CHANGE or abs(one.mean() - other.mean()) > 1.5:
        return False
    return not _has_its_own_noise(one, other, contrast <= np.median(contrast))


def find_copies(
    known: Sequence[Facts],
    others: Sequence[Facts],
    read: Callable[[int, int], tuple[np.ndarray, np.ndarray]] | None = None,
) -> Iterator[Copy]:
    """The other images that are among the known ones. Blank images copy nothing.

    Args:
        read: Gives a known and an other image. Without it, thumbnails alone decide.
    """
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
    limit, share = (_CANDIDATE, 1 / 4) if read else (_NEAR_COPY, 1 / 20)
    gaps, nearest = KDTree(coarse_old).query(coarse_new, 8, distance_upper_bound=4 * limit)
    for row in np.flatnonzero(np.isfinite(gaps[:, 0])).tolist():
        candidates = nearest[row][np.isfinite(gaps[row])]
        distances = ((old[candidates] - new[row]) ** 2).mean(1) ** 0.5
        for index in distances.argsort()[:_MOST_COMPARED]:
            original = numbers[candidates[index]]
            is_near = distances[index] < min(limit, share * new[row].std())
            if is_near and (not read or is_resaved(*read(original, left[row]))):
                yield Copy(left[row], original, is_exact=False)
                break


def augmented_copies(first: Sequence[Pair], other: Sequence[Pair]) -> Iterator[Copy]:
    """Roboflow names each copy of a photo PHOTO.rf.HASH."""

    def photo(pair: Pair) -> str:
        return pair.image.name.rpartition(".rf.")[0]

    originals = {photo(pair): number for number, pair in enumerate(first) if photo(pair)}
    for number, pair in enumerate(other):
        if photo(pair) in originals:
            yield Copy(number, originals[photo(pair)], is_exact=False)
