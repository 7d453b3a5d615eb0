"""Whether two decoded images are the same picture."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from ..io import VOID

Decoded = Sequence[np.ndarray]  # an image, and its labels if it has any

_MIN_CHANGE = 14  # grey levels, over a few pixels
_EDGE_SHARE = 0.3  # of the contrast nearby, by which another way of resizing may differ
_MIN_MATCHES = 12  # of SIFT's key points, between a photo and its augmented copy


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


def is_resaved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether resizing and compression explain all differences. A small new object counts."""
    change, contrast = _change(*(greys := _greys(first, second)))
    if change > _MIN_CHANGE or abs(greys[0].mean() - greys[1].mean()) > 1.5:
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


def is_copy(original: Decoded, image: Decoded, similar: Sequence[Decoded]) -> bool:
    """``similar`` are other images that look like the original, as a fixed camera's do."""
    return (
        is_resaved(original[0], image[0])
        and _change(*_at_one_size(original[0], image[0]))[0] <= 2 * _MIN_CHANGE
        and (len(image) == 1 or _has_same_labels(original[1], image[1]))
        and all(_has_noise_of(original[0], image[0], third[0]) for third in similar[:1])
    )


def _matching_points(*greys: np.ndarray) -> int:
    """How many of their key points one affine map brings together."""
    (points, features), (others, other_features) = (
        cv2.SIFT.create(1000).detectAndCompute(grey, None) for grey in greys
    )
    matcher = cv2.BFMatcher(crossCheck=True)
    matches = matcher.match(features, other_features) if points and others else ()
    if len(matches) < _MIN_MATCHES:
        return 0
    sources = np.array([points[match.queryIdx].pt for match in matches])
    targets = np.array([others[match.trainIdx].pt for match in matches])
    return int(cv2.estimateAffine2D(sources, targets)[1].sum())


def is_augmented(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one shows the other, rotated, mirrored, cropped or recoloured."""
    one, other = (image.mean(2).astype(np.uint8) for image in (first, second))
    for view in other, other[:, ::-1].copy():
        small = [cv2.resize(grey, (16, 16), interpolation=cv2.INTER_AREA) for grey in (one, view)]
        likeness = max(
            np.corrcoef(small[0].flat, np.rot90(small[1], n).flat)[0, 1] for n in range(4)
        )
        if likeness > 0.98 or _matching_points(one, view) >= _MIN_MATCHES:
            return True
    return False
