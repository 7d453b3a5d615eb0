"""From dense convs to DAU layers. Needs torch and nothing else.

Every route takes the same steps: choose the convs (``_choice``, ``_convs``), resolve their settings
and build the layers (``_building``), and initialise them (``_conversion``).
"""

from ._building import conv_arguments, dense_conv, describe_slower, replace_module
from ._choice import AUTO, Choice, choose_swaps, describe_choices
from ._conversion import MAX_IMAGES, Resumable, convert_convs
from ._convs import is_named, swappable_convs
from ._loading import load_swapped, needs_every_tap, settle_units
from ._probes import in_eval_mode
from ._shared_fit import is_shared
from ._swap import swap, to_dau

__all__ = ["load_swapped", "swap", "to_dau"]
