"""Training, testing and prediction, on mmengine's Runner."""

from .. import datasets, models  # noqa: F401
from ._predict import load_model, predict, predict_files

__all__ = ["load_model", "predict", "predict_files"]
