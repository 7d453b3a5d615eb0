"""Brings an unlabelled image to the size of the labelled ones."""

import math
from typing import NamedTuple

import cv2
import numpy as np

_MUCH = 2.25  # times the pixels


class TrainingScale(NamedTuple):
    typical: int  # pixels of a labelled image
    most: int

    def apply(self, image: np.ndarray) -> np.ndarray:
        """An image that could be one of the labelled ones stays as it is."""
        height, width, bands = image.shape
        if self.typical / _MUCH <= height * width <= max(self.most, self.typical * 1.2):
            return image
        factor = math.sqrt(self.typical / (height * width))
        size = max(1, round(width * factor)), max(1, round(height * factor))
        mode = cv2.INTER_AREA if factor < 1 else cv2.INTER_LINEAR
        parts = (np.ascontiguousarray(image[..., band : band + 3]) for band in range(0, bands, 3))
        return np.dstack([cv2.resize(part, size, interpolation=mode) for part in parts])
