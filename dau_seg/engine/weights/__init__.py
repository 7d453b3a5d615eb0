"""Checkpoints, and the weights that a run starts from. Internal."""

from ._checkpoint import (
    Checkpoint,
    DamagedCheckpoint,
    added_meta,
    config_text,
    match_starting_units,
)
from ._loading import LoadTracker, load_into_parts
from ._plain import plain, storable
from ._starting import StartingWeights, is_in_backbone, named_weights, without_named_weights
from ._stored_config import (
    image_steps,
    safe_image_steps,
    safe_model_config,
    safe_test_config,
    stored_dataset,
    tta_steps,
)

__all__ = [
    "Checkpoint",
    "DamagedCheckpoint",
    "LoadTracker",
    "StartingWeights",
    "added_meta",
    "config_text",
    "image_steps",
    "is_in_backbone",
    "load_into_parts",
    "match_starting_units",
    "named_weights",
    "plain",
    "safe_image_steps",
    "safe_model_config",
    "safe_test_config",
    "storable",
    "stored_dataset",
    "tta_steps",
    "without_named_weights",
]
