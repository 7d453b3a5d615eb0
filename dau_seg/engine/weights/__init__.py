"""Checkpoints, and the weights that a run starts from. For dau-seg's own use."""

from ._checkpoint import Checkpoint, own_meta
from ._loading import Loading, load_into_parts
from ._plain import plain, storable
from ._starting import StartingWeights, named_weights, without_named_weights
from ._stored_config import (
    image_steps,
    safe_image_steps,
    safe_model_config,
    safe_test_config,
    stored_dataset,
)

__all__ = [
    "Checkpoint",
    "Loading",
    "StartingWeights",
    "image_steps",
    "load_into_parts",
    "named_weights",
    "own_meta",
    "plain",
    "safe_image_steps",
    "safe_model_config",
    "safe_test_config",
    "storable",
    "stored_dataset",
    "without_named_weights",
]
