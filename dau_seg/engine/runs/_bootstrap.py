"""How far the mIoU depends on which images were scored."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_RESAMPLES, _SEED = 1000, 0
_MOST_WEIGHTS = 1 << 22  # held at once


def _counts(per_image: Sequence[Mapping[str, Any]], classes: Sequence[str]) -> np.ndarray:
    """``[intersection or union, images, classes]``, with the images in the order of their names."""
    counts, index = (
        np.zeros((2, len(per_image), len(classes))),
        {c: i for i, c in enumerate(classes)},
    )
    for row, image in enumerate(sorted(per_image, key=lambda image: image["name"])):
        for kind, key in enumerate(("intersection", "union")):
            for name, pixels in image[key].items():
                counts[kind, row, index[name]] = pixels
    return counts


def _draws(images: int) -> Iterator[np.ndarray]:
    """``[resamples, images]``: how often each image is drawn. The same for every run."""
    random, at_once = np.random.default_rng(_SEED), max(1, _MOST_WEIGHTS // images)
    for start in range(0, _RESAMPLES, at_once):
        yield random.multinomial(images, [1 / images] * images, min(at_once, _RESAMPLES - start))


def resampled_mious(per_image: Sequence[Mapping[str, Any]], classes: Sequence[str]) -> np.ndarray:
    """Runs that were scored on the same images get the same resamples, so they may be paired."""
    counts = _counts(per_image, classes)
    hits, unions = np.concatenate([draws @ counts for draws in _draws(len(per_image))], 1)
    return 100 * (hits / unions.clip(min=1)).sum(1) / (unions > 0).sum(1).clip(min=1)


def central_interval(values: np.ndarray) -> list[float]:
    return np.percentile(values, [2.5, 97.5]).tolist()
