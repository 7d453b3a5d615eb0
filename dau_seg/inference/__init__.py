"""Predicting with a checkpoint, without its dataset."""

from ._files import predict, predict_files
from ._segmenter import Segmenter
from ._sources import Picture

__all__ = ["Picture", "Segmenter", "predict", "predict_files"]
