"""Dense-to-DAU conversion, applied to a checkpoint or to a run's starting weights."""

from ._at_start import convert_at_start
from ._checkpoint import convert_checkpoint

__all__ = ["convert_at_start", "convert_checkpoint"]
