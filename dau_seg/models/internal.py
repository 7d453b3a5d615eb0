"""What dau-seg's other packages may use of this one, beside its public names."""

from ._hub_backbone import read_architecture
from ._swap import build_model, describe_swap, set_swap_type

__all__ = ["build_model", "describe_swap", "read_architecture", "set_swap_type"]
