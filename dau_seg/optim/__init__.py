"""The offsets' learning rates, and the Muon optimiser. Needs torch and nothing else."""

from ._muon import MuonAdamW
from ._rates import (
    OffsetParameter,
    is_sgd,
    live_offsets,
    offset_parameters,
    offset_settings,
    parameter_groups,
)
from ._step_hooks import after_step, before_step

__all__ = ["MuonAdamW", "parameter_groups"]
