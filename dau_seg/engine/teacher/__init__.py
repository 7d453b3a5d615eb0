"""A trained segmenter's scores as labels for another's training. Internal."""

from ._dataset import TaughtDataset
from ._teacher import Teacher, seconds_per_image

__all__ = ["TaughtDataset", "Teacher", "seconds_per_image"]
