"""Finding a module's convs, and swapping them for DAU layers."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from ..errors import InputError, some


def swappable_convs(model: nn.Module) -> dict[str, nn.Conv2d]:
    """The convs with a spatial kernel whose work is that of a plain zero-padded ``nn.Conv2d``."""
    return {
        name: module
        for name, module in model.named_modules()
        if isinstance(module, nn.Conv2d)
        and type(module).__name__ == "Conv2d"  # torch's or MMCV's, but no subclass that does more
        and module.kernel_size != (1, 1)
        and module.padding_mode == "zeros"
    }


def select_convs(model: nn.Module, patterns: str | Sequence[str]) -> dict[str, nn.Conv2d]:
    """The swappable convs that the patterns name, or that lie inside a module which they name."""
    convs, chosen = swappable_convs(model), set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = {n for n in convs if fnmatchcase(n, pattern) or fnmatchcase(n, f"{pattern}.*")}
        if not matches:
            raise InputError(
                f"layers: {pattern!r} names no zero-padded Conv2d larger than 1x1. "
                f"The model has: {some(convs, 12) or 'none'}."
            )
        chosen |= matches
    return {name: conv for name, conv in convs.items() if name in chosen}


def conv_arguments(conv: Any) -> tuple[Any, ...]:
    """What ``nn.Conv2d`` and ``DAUConv2d`` both take, from either."""
    geometry = conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.groups
    return conv.in_channels, conv.out_channels, *geometry, conv.bias is not None


def replace_module(model: nn.Module, old: nn.Module, new: nn.Module) -> None:
    """Replace it under every name that it has."""
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if module is old:
            parent, _, child = name.rpartition(".")
            setattr(model.get_submodule(parent), child, new.train(old.training))
