"""All that dau-seg keeps during a run, beside mmengine's own state. Our hooks share it."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from torch import Tensor

from ..checkpoints import Checkpoint, StartingWeights
from ..config import CheckedData, Provenance, Teaching
from ..errors import InputError
from ._loader import InterruptibleLoader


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
        return any(scored == step for scored, _ in self.history["score"])


@dataclass
class RunState:
    config: Config  # as it goes into config.py and the checkpoints
    data: CheckedData
    provenance: Provenance
    network: Any  # the model inside any wrapper for distribution or test-time augmentation
    start: StartingWeights | Checkpoint | None  # until it is loaded; a checkpoint to resume or test
    device: torch.device
    teaching: Teaching | None = None
    record: Record = field(default_factory=Record)
    saved_steps: dict[Path, int] = field(default_factory=dict)  # by checkpoint
    loaders: list[InterruptibleLoader] = field(default_factory=list)
    initial_offsets: dict[str, Tensor] = field(default_factory=dict)  # by layer
    reach: dict[str, list[list[float]]] = field(default_factory=dict)  # see OffsetHook
    pruned: dict[str, Tensor] = field(default_factory=dict)  # each layer's mask of zeroed units
    cleanup: ExitStack = field(default_factory=ExitStack)  # closed when training ends
    signal: int = 0  # one that this rank has received
    stop_signal: int = 0  # one that every rank has agreed to stop for

    @property
    def folder(self) -> Path:
        return Path(self.config.work_dir)

    def checkpoint_of(self, step: int) -> Path | None:
        paths = [path for path, at in self.saved_steps.items() if at == step and path.is_file()]
        return min(paths, key=lambda path: path.name.startswith("best_"), default=None)

    def diverged(self, what: str, step: int) -> InputError:
        steps = sorted(self.saved_steps.values(), reverse=True)
        newest = next(filter(None, map(self.checkpoint_of, steps)), None)
        kept = f"The last good checkpoint is {newest}." if newest else "No checkpoint was saved."
        return InputError(
            f"{what} no longer finite at step {step}. {kept} Lower the learning rate."
        )
