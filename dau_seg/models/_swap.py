"""Building a model from its config, with convs swapped for DAU layers by name."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from fnmatch import fnmatchcase
from typing import Any

from mmengine.registry import DefaultScope
from mmseg.registry import MODELS
from torch import nn

from .._entries import as_list
from ..errors import InputError, some
from ..ops._module import dau_layers
from ._plugin import DAU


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


def conv_arguments(conv: nn.Conv2d) -> tuple[Any, ...]:
    geometry = conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.groups
    return conv.in_channels, conv.out_channels, *geometry, conv.bias is not None


def replace_module(model: nn.Module, old: nn.Module, new: nn.Module) -> None:
    """Replace it under every name that it has."""
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if module is old:
            parent, _, child = name.rpartition(".")
            setattr(model.get_submodule(parent), child, new.train(old.training))


def _swap(model: nn.Module, layers: str | Sequence[str], **settings: Any) -> None:
    for conv in select_convs(model, layers).values():
        layer = DAU(*conv_arguments(conv), **settings)
        if isinstance(layer, DAU):
            replace_module(model, conv, layer.requires_grad_(conv.weight.requires_grad))


def _asking_for_dau(config: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if isinstance(config, Mapping):
        if config.get("type") == "DAU":
            yield path
        for key, value in config.items():
            yield from _asking_for_dau(value, (*path, str(key)))
    elif isinstance(config, list | tuple):
        for index, value in enumerate(config):
            yield from _asking_for_dau(value, (*path, str(index)))


def build_model(config: Mapping[str, Any]) -> nn.Module:
    """Build an mmseg model, and then apply its ``dau_swap``: one dict, or a list of them."""
    config = deepcopy(config)
    swaps = as_list(config.pop("dau_swap", None))  # type: ignore[attr-defined]
    with DefaultScope.overwrite_default_scope("mmseg"):
        model = MODELS.build(config)
    for swap in swaps:
        _swap(model, **swap)
    for path in _asking_for_dau(config):
        part = getattr(model, path[0], None)
        if not dau_layers(part if isinstance(part, nn.Module) else model):
            raise InputError(
                f"model.{'.'.join(path)} asks for DAU, but no DAU layer was built there: this "
                "module ignores the setting or has only 1x1 convs. Swap its convs by name "
                f"instead, with model.dau_swap=dict(layers=['{path[0]}'], units=2)."
            )
    return model
