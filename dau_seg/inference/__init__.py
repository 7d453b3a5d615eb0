"""Predicting with a checkpoint, without its dataset."""

from ._predict import predict, predict_files
from ._tiles import segment_image

__all__ = ["predict", "predict_files", "segment_image"]
