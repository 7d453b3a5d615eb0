"""Predicting with a checkpoint, without its dataset."""

from ._files import predict, predict_files
from ._segmenter import Segmenter

__all__ = ["Segmenter", "predict", "predict_files"]
