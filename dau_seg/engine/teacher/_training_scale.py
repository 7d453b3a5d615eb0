"""Brings an unlabelled image to the size of the labelled ones."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from ...transforms import by_bands

_MUCH = 2.25  # times the pixels


class TrainingScale(NamedTuple):
    typical: int  # pixels of a labelled image
    most: int

    def apply(self, image: np.ndarray) -> np.ndarray:
        """An image that could be one of the labelled ones stays as it is."""
        height, width, _ = image.shape
        if self.typical / _MUCH <= height * width <= max(self.most, self.typical * 1.2):
            return image
        factor = math.sqrt(self.typical / (height * width))
        size = max(1, round(width * factor)), max(1, round(height * factor))
        mode = cv2.INTER_AREA if factor < 1 else cv2.INTER_LINEAR
        return by_bands(lambda part: cv2.resize(part, size, interpolation=mode), image)
