"""Training, testing and prediction. Importing registers all that our configs name."""

from .. import datasets, models  # noqa: F401
from . import runs  # noqa: F401
from .prediction import load_model, predict, predict_files

__all__ = ["load_model", "predict", "predict_files"]
