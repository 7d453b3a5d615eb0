"""What dau-seg's other packages may use of this one, beside its public names."""

from ._dense import convert_layers
from ._layers import Form
from ._probes import call_order, eval_copy

__all__ = ["Form", "call_order", "convert_layers", "eval_copy"]
