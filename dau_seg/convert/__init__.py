"""Turning trained dense convolutions into DAU layers. Needs torch and nothing else."""

from ._choice import Choice, choose_swaps
from ._dense import Fitted, convert_layers, to_dau
from ._layers import LayerSpec
from ._probes import call_order, eval_copy, in_eval_mode

__all__ = ["to_dau"]
