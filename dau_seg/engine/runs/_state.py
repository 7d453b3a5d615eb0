"""All that dau-seg keeps during a run, beside mmengine's own state."""

from dataclasses import dataclass, field
from typing import Any

from mmengine.config import Config
from torch import Tensor

from ..configs import CheckedData, Provenance
from ..weights import Checkpoint, StartingWeights
from ._loader import InterruptibleLoader
from ._saving import SavedFiles


@dataclass
class Record:
    """What a run has measured so far. It goes into every checkpoint."""

    # [step, value] points
    history: dict[str, list[list[float]]] = field(
        default_factory=lambda: {"loss": [], "seconds": [], "score": []}
    )
    validations: list[dict[str, Any]] = field(default_factory=list)  # the evaluator's numbers
    scores: dict[str, Any] = field(default_factory=dict)  # of the last validation, in full

    def has_scored(self, step: int) -> bool:
        return any(own == step for own, _ in self.history["score"])


@dataclass
class RunState:
    config: Config  # as it goes into config.py and the checkpoints
    data: CheckedData
    provenance: Provenance
    start: StartingWeights | Checkpoint | None  # until it is loaded; a checkpoint to resume or test
    record: Record = field(default_factory=Record)
    files: SavedFiles = field(default_factory=SavedFiles)
    loaders: list[InterruptibleLoader] = field(default_factory=list)
    initial_offsets: dict[str, Tensor] = field(default_factory=dict)  # by layer
    reach: dict[str, list[list[float]]] = field(default_factory=dict)  # see OffsetHook
    pruned: dict[str, Tensor] = field(default_factory=dict)  # each layer's mask of zeroed units
    ranks_to_restore: list[Any] | None = None  # each rank's random state and place in the data
    stop_signal: int = 0  # one that every rank has agreed to stop for
