"""Checkpoints, and the weights that a run starts from. Internal."""

from ._checkpoint import Checkpoint, own_meta
from ._loading import LoadTracker, load_into_parts
from ._network import Network, load_model
from ._plain import plain, storable
from ._starting import StartingWeights, without_named_weights
from ._stored_config import image_steps, safe_test_config, stored_dataset

__all__ = [
    "Checkpoint",
    "LoadTracker",
    "Network",
    "StartingWeights",
    "image_steps",
    "load_into_parts",
    "load_model",
    "own_meta",
    "plain",
    "safe_test_config",
    "storable",
    "stored_dataset",
    "without_named_weights",
]
