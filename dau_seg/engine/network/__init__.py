"""A checkpoint's trained network, as prediction, conversion and export use it. Internal."""

from ._folding import fold_batch_norms
from ._network import Network, as_tensor, load_model, normalise, swaps_channels
from ._precision import autocast_dtype

__all__ = [
    "Network",
    "as_tensor",
    "autocast_dtype",
    "fold_batch_norms",
    "load_model",
    "normalise",
    "swaps_channels",
]
