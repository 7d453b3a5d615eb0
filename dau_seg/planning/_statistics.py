"""What a dataset looks like, for the configs that plan their settings from it."""

from dataclasses import dataclass

import cv2
import numpy as np

from .._entries import evenly
from ..datasets import PairDataset
from ..io import VOID

_IMAGES = 64


@dataclass
class DatasetStatistics:
    size: tuple[int, int]  # the median height and width
    mean: list[float]  # of each band
    std: list[float]
    shares: np.ndarray  # of the labelled pixels, for each class that occurs
    widths: np.ndarray  # of these classes' structures, in pixels: twice the area over the outline
    # How much the upper half differs from the lower, and the left from the right:
    class_tilt: tuple[float, float]  # the share of pixels that would have to change class
    light_tilt: float  # the brightness, in standard deviations


def _halves(values: np.ndarray, axis: int) -> list[np.ndarray]:
    return np.array_split(values, 2, axis)


def measure_dataset(dataset: PairDataset) -> DatasetStatistics:
    sizes, moments, light = [], [], []
    outlines, halves = np.zeros(VOID + 1), np.zeros((2, 2, VOID + 1))
    for pair in evenly(dataset.pairs, _IMAGES):
        image, labels, _ = dataset.reader.read(pair)
        sizes.append(labels.shape)
        step = max(1, max(labels.shape) // 256)
        small = image[::step, ::step].astype(np.float32)
        moments.append([small.mean((0, 1), float), np.square(small).mean((0, 1), float)])
        upper, lower = _halves(small, 0)
        light.append(upper.mean() - lower.mean() if lower.size else 0)
        for axis in 0, 1:
            for side, half in enumerate(_halves(labels, axis)):
                halves[axis, side] += np.bincount(half.ravel(), minlength=VOID + 1)
        cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        at_edge = cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, cross) > 0
        outlines += np.bincount(labels[at_edge], minlength=VOID + 1)
    areas = halves[0].sum(0)[:VOID]
    present = areas > 0
    mean, squares = np.mean(moments, 0)
    std = np.sqrt(np.maximum(squares - mean**2, 1))
    shares = halves[..., :VOID] / halves[..., :VOID].sum(2, keepdims=True).clip(min=1)
    down, across = np.abs(shares[:, 0] - shares[:, 1]).sum(1) / 2
    height, width = np.median(sizes, 0).astype(int).tolist()
    return DatasetStatistics(
        (height, width),
        mean.round(1).tolist(),
        std.round(1).tolist(),
        areas[present] / max(1, areas.sum()),
        2 * areas[present] / outlines[:VOID][present].clip(min=1),
        (float(down), float(across)),
        float(abs(np.mean(light)) / std.mean()),
    )
