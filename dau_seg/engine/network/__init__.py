"""A checkpoint's trained network, as prediction, conversion and export use it. Internal."""

from ._folding import fold_batch_norms
from ._network import Network, load_model

__all__ = ["Network", "fold_batch_norms", "load_model"]
