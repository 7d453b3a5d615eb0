"""Using a checkpoint without its dataset. For dau-seg's own use."""

from ._network import Network
from ._predict import load_model, predict, predict_files

__all__ = ["Network", "load_model", "predict", "predict_files"]
