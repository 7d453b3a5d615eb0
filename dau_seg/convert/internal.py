"""What dau-seg's other packages may use of this one, beside its public names."""

from ._choice import Choice, choose_swaps
from ._dense import Fitted, convert_layers
from ._layers import Form
from ._probes import call_order, eval_copy, in_eval_mode

__all__ = [
    "Choice",
    "Fitted",
    "Form",
    "call_order",
    "choose_swaps",
    "convert_layers",
    "eval_copy",
    "in_eval_mode",
]
