"""What torch does not keep track of: the live layers, and what relies on their shapes."""

import gc
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from torch import nn

# By layer, the group of itself and its deep copies.
_copies: WeakKeyDictionary[Any, WeakSet[Any]] = WeakKeyDictionary()
live_layers: WeakSet[Any] = WeakSet()  # so that an optimiser can tell offsets from other parameters
stepped: WeakSet[Any] = WeakSet()  # layers for which an optimiser may hold state


def note_copy(original: nn.Module, copy: nn.Module) -> None:
    _copies[copy] = _copies.setdefault(original, WeakSet([original]))
    _copies[copy].add(copy)


def holder_of(layer: Any) -> str:
    """What relies on the shapes of its parameters, if anything does."""
    if len(_copies.get(layer, ())) > 1:
        gc.collect()
    if len(_copies.get(layer, ())) > 1:
        return "a copy of the model, such as an average,"
    if layer in stepped:
        return "an optimiser"
    # DistributedDataParallel holds each parameter from C++.
    is_shared = layer.weight._use_count() > 1 or type(layer.weight) is not nn.Parameter
    return "a distributed wrapper or a pending backward pass" if is_shared else ""
