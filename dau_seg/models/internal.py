"""What dau-seg's other packages may use of this one, beside its public names."""

from ._auto_swap import AUTO, choose_for, chosen_entries, describe_choices, input_bands
from ._heads import last_head
from ._hub_backbone import read_architecture
from ._onednn import onednn_products
from ._swap import build_model, describe_swap, set_swap_type, swap_entries

__all__ = [
    "AUTO",
    "build_model",
    "choose_for",
    "chosen_entries",
    "describe_choices",
    "describe_swap",
    "input_bands",
    "last_head",
    "onednn_products",
    "read_architecture",
    "set_swap_type",
    "swap_entries",
]
