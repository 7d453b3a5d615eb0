"""Turning trained dense convolutions into DAU layers. Needs torch and nothing else."""

from ._dense import Fitted, convert_layers, to_dau
from ._layers import LayerSpec

__all__ = ["to_dau"]
