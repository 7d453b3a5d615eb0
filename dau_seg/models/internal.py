"""What dau-seg's other packages may use of this one, beside its public names."""

from ._heads import upsample_aligned
from ._plugin import Units, is_stem, units_for
from ._swap import (
    build_model,
    conv_arguments,
    describe_swap,
    name_swap,
    replace_module,
    select_convs,
    swappable_convs,
)

__all__ = [
    "Units",
    "build_model",
    "conv_arguments",
    "describe_swap",
    "is_stem",
    "name_swap",
    "replace_module",
    "select_convs",
    "swappable_convs",
    "units_for",
    "upsample_aligned",
]
