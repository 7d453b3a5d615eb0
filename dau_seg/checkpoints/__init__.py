"""Checkpoints with their migrations, and the weights that a run starts from."""

from .. import _import_mmseg
from ._checkpoint import (
    Checkpoint,
    DamagedCheckpoint,
    NeedsConfig,
    added_meta,
    config_text,
    layer_weights,
    plain,
    storable,
)
from ._download import is_run_folder, local_path
from ._exported import NETWORK_ENDS, ONNX_FORMAT, import_onnx
from ._loading import LoadTracker, load_into_parts
from ._starting import StartingWeights, is_in_backbone, named_weights, without_named_weights
from ._stored_config import (
    image_steps,
    safe_image_steps,
    safe_model_config,
    safe_test_config,
    stored_dataset,
    tta_steps,
)
