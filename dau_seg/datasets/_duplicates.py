"""Finds the images that two splits have in common."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ..io import VOID, Facts, cached_facts
from .layouts import REVISION

Decoded = Sequence[np.ndarray]  # an image, and its labels if it has any

# The root-mean-square difference of two thumbnails, in grey levels: by itself, and to look closer.
_NEAR_COPY, _CANDIDATE = 0.75, 12.0
_MOST_COMPARED = 3  # originals, for each image
_LEAST_CHANGE = 14  # grey levels, over a few pixels
_MIN_MATCHES = 12  # of SIFT's key points, between a photo and its augmented copy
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


def _at_one_size(*images: np.ndarray) -> list[np.ndarray]:
    size = min((image.shape[1::-1] for image in images), key=math.prod)
    return [cv2.resize(image.astype("f4"), size, interpolation=cv2.INTER_AREA) for image in images]


def _greys(*images: np.ndarray) -> list[np.ndarray]:
    return _at_one_size(*(image.mean(2, np.float32) for image in images))


def _blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), sigma)


def _change(one: np.ndarray, other: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest difference that no edge explains, and the contrast around each pixel."""
    smooth, window = [_blurred(image, 1.5) for image in (one, other)], np.ones((5, 5), np.uint8)
    contrast = np.minimum(*(cv2.morphologyEx(i, cv2.MORPH_GRADIENT, window) for i in smooth))
    return (abs(smooth[0] - smooth[1]) - _EDGE_SHARE * contrast).max(), contrast


def _is_resaved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether resizing and compression explain all differences. A small new object counts."""
    change, contrast = _change(*(greys := _greys(first, second)))
    if change > _LEAST_CHANGE or abs(greys[0].mean() - greys[1].mean()) > 1.5:
        return False
    is_flat = contrast <= np.median(contrast)  # there, a second exposure has its own fine detail
    details = np.array([(_blurred(i, 0.7) - _blurred(i, 1.5))[is_flat] for i in greys])
    return not (details.std(1).min() > 0.3 and np.corrcoef(details)[0, 1] < 0.3)


def _has_same_labels(first: np.ndarray, second: np.ndarray) -> bool:
    """At each pixel or, after a resize, at one of its neighbours."""
    window = np.ones((1, 1) if first.shape == second.shape else (3, 3), np.uint8)
    for label in np.setdiff1d(np.union1d(first, second), VOID):
        own = _at_one_size(first == label, second == label)
        allowed = _at_one_size(*((mask == label) | (mask == VOID) for mask in (second, first)))
        nearby = [cv2.dilate(share, window) for share in allowed]
        if any(((a > 0.5) & (b == 0)).any() for a, b in zip(own, nearby, strict=True)):
            return False
    return True


def _has_noise_of(original: np.ndarray, image: np.ndarray, similar: np.ndarray) -> bool:
    """A copy shares all of its original's difference from a third exposure, and a new one half."""
    first, second, third = (
        _blurred(i, 1) - _blurred(i, 3) for i in _greys(original, image, similar)
    )
    is_still = abs(first - third) <= np.quantile(abs(first - third), 0.8)
    own, found = (first - third)[is_still], (second - third)[is_still]
    return bool(own.std() < 0.05 or own @ found > 0.75 * own @ own)


def _is_augmented(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one shows the other, turned, mirrored, cropped or recoloured."""
    one, other = (
        cv2.cvtColor(image[..., [0, -1, 0]], cv2.COLOR_RGB2GRAY) for image in (first, second)
    )
    sift = cv2.SIFT.create(1000)
    points, features = sift.detectAndCompute(one, None)
    for view in other, other[:, ::-1].copy():
        small = [cv2.resize(image, (16, 16), interpolation=cv2.INTER_AREA) for image in (one, view)]
        if any(
            np.corrcoef(small[0].flat, np.rot90(small[1], n).flat)[0, 1] > 0.98 for n in range(4)
        ):
            return True
        view_points, view_features = sift.detectAndCompute(view, None)
        if min(len(points), len(view_points)) >= _MIN_MATCHES:
            matches = cv2.BFMatcher(crossCheck=True).match(features, view_features)
            places = np.array(
                [(points[m.queryIdx].pt, view_points[m.trainIdx].pt) for m in matches]
            )
            if (
                len(matches) >= _MIN_MATCHES
                and cv2.estimateAffine2D(*places.swapaxes(0, 1).copy())[1].sum() >= _MIN_MATCHES
            ):
                return True
    return False


def _lookalikes(
    known: Sequence[Facts], others: Sequence[Facts], is_near_copy: bool
) -> list[list[int]]:
    """For each other image, the known ones with the nearest thumbnails."""
    numbers = list(
        {facts["content"]: n for n, facts in enumerate(known) if facts.get("contrast")}.values()
    )
    found: list[list[int]] = [[] for _ in others]
    if not (numbers and others):
        return found
    old, new = _thumbnails(known, numbers), _thumbnails(others, range(len(others)))
    # Means of 4x4 blocks differ no more than their pixels, so a tree of them finds the candidates.
    coarse = [t.reshape(-1, 4, 4, 4, 4).mean((2, 4)).reshape(-1, 16) for t in (old, new)]
    limit, share = (_NEAR_COPY, 1 / 20) if is_near_copy else (_CANDIDATE, 1 / 4)
    gaps, nearest = KDTree(coarse[0]).query(coarse[1], 8, distance_upper_bound=4 * limit)
    for row in np.flatnonzero(np.isfinite(gaps[:, 0])):
        candidates = nearest[row][np.isfinite(gaps[row])]
        distances = ((old[candidates] - new[row]) ** 2).mean(1) ** 0.5
        count = min(_MOST_COMPARED, (distances < min(limit, share * new[row].std())).sum())
        found[row] = [numbers[candidates[index]] for index in distances.argsort()[:count]]
    return found


def _is_copy(original: Decoded, image: Decoded, similar: Sequence[Decoded]) -> bool:
    return (
        _is_resaved(original[0], image[0])
        and _change(*_at_one_size(original[0], image[0]))[0] <= 2 * _LEAST_CHANGE
        and (len(image) == 1 or _has_same_labels(original[1], image[1]))
        and all(_has_noise_of(original[0], image[0], third[0]) for third in similar[:1])
    )


def find_copies(
    known: Sequence[Facts],
    others: Sequence[Facts],
    read_known: Callable[[int], Decoded],
    read_other: Callable[[int], Decoded],
    *,
    revision: int = REVISION,
) -> list[Copy]:
    """The other images that are among the known ones. Blank images copy nothing.

    Args:
        known, others: From ``image_facts``. Those with one ``photo`` may be augmented copies.
        revision: A stored run keeps its release's verdicts, and so its score: by thumbnails at 0,
            and up to 3 by grey pixels and names.
    """
    exact = {facts["content"]: n for n, facts in enumerate(known) if facts.get("contrast")}
    by_photo = {facts["photo"]: n for n, facts in enumerate(known) if facts.get("photo")}
    copies = [
        Copy(n, exact[f["content"]], True)
        for n, f in enumerate(others)
        if f.get("content") in exact
    ]
    left = [
        n
        for n, facts in enumerate(others)
        if facts.get("contrast") and facts["content"] not in exact
    ]
    lookalikes = dict(
        zip(left, _lookalikes(known, [others[n] for n in left], not revision), strict=True)
    )

    def judge(suspect: tuple[Any, ...]) -> Facts:
        image, near = (
            read_other(number := suspect[0]),
            {n: read_known(n) for n in lookalikes[number]},
        )
        namesake = by_photo.get(others[number].get("photo"))
        if namesake is not None and (
            revision < 4 or _is_augmented(read_known(namesake)[0], image[0])
        ):
            return dict(original=namesake)
        for n, original in near.items():
            similar = [near[other] for other in near if other != n]
            is_copy = (
                _is_copy(original, image, similar)
                if revision > 3
                else not revision or _is_resaved(original[0], image[0])
            )
            if is_copy:
                return dict(original=n)
        return {}

    suspects = [(n,) for n in left if lookalikes[n] or others[n].get("photo") in by_photo]
    key = (
        revision,
        [
            [(f.get("content"), f.get("checksum"), f.get("photo")) for f in side]
            for side in (known, others)
        ],
    )
    verdicts = cached_facts(suspects, judge, key, "looking for copies")
    copies += [
        Copy(n, v["original"], False)
        for (n,), v in zip(suspects, verdicts, strict=True)
        if "original" in v
    ]
    return sorted(copies)
