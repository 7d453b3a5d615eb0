"""How large a run's images are, so that prediction can tell when one is much larger."""

from contextlib import suppress
from typing import Any

import numpy as np
from PIL import Image

from ..._entries import evenly
from ...datasets import PairDataset
from ._data import CheckedData

_OPENED = 64  # of each of mmseg's own datasets, which the data check does not read


def image_sizes(data: CheckedData) -> dict[str, Any] | None:
    """The ``typical`` training image's height and width, and the ``most_pixels`` of any image."""
    if data.ours and isinstance(first := data.ours[0], PairDataset):
        areas = data.report.splits[first.split].areas
        typical = first.reader.read(first.pairs[np.argsort(areas)[len(areas) // 2]]).labels.shape
        most = max(area for split in data.report.splits.values() for area in split.areas)
        return dict(typical=list(typical), most_pixels=most)
    sizes: dict[str, list[list[int]]] = {name: [] for name in data.datasets}
    for name, dataset in data.datasets.items():
        # A dataset may have no length, no files, or files of another kind.
        with suppress(OSError, AttributeError, KeyError, TypeError, Image.DecompressionBombError):
            for index in evenly(range(len(dataset)), _OPENED):
                with Image.open(dataset.get_data_info(int(index))["img_path"]) as image:
                    sizes[name].append([image.height, image.width])
    if not (trained_on := sorted(sizes["train_dataloader"], key=np.prod)):
        return None
    most = max(height * width for of_split in sizes.values() for height, width in of_split)
    return dict(typical=trained_on[len(trained_on) // 2], most_pixels=most)
