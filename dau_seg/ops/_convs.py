"""Finding and replacing a module's convs."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import nn

from ..errors import InputError, brief
from ._module import DAUConv2d

_LEAST_DEVIATIONS = 6  # by which random weights would have to stray
_MMCVS = "mmcv.cnn.bricks.wrappers", "Conv2d"
_DENSE = nn.Conv2d, nn.ConvTranspose2d
Layers = str | Sequence[str]  # names of convs or of modules that hold them; * is a wildcard


def _was_loaded(module: nn.Module) -> bool:
    """transformers notes where a model came from."""
    return bool(getattr(getattr(module, "config", None), "name_or_path", None))


def _has_statistics(module: nn.Module) -> bool:
    """A forward pass in training mode leaves them too, but changes no weight."""
    mean, weight = getattr(module, "running_mean", None), getattr(module, "weight", None)
    if mean is None or weight is None or mean.is_meta:
        return False
    return bool(mean.any() and weight.max() > weight.min() and module.bias.any())  # type: ignore[operator]


def _has_related_taps(conv: nn.Conv2d) -> bool:
    """Every usual initialisation draws each weight alone. Training makes neighbours alike."""
    if conv.weight.is_meta:
        return False
    taps = conv.weight.detach().float().flatten(2)
    taps = taps - taps.mean()
    products = taps[..., 1:] * taps[..., :-1]
    return bool(products.sum().abs() > _LEAST_DEVIATIONS * torch.linalg.vector_norm(products))


def looks_trained(model: nn.Module, name: str) -> bool:
    """Whether the conv of this name, or a module around it, shows signs of training."""
    parts = name.split(".")
    owners = [model.get_submodule(".".join(parts[:depth])) for depth in range(len(parts))]
    return (
        getattr(model.get_submodule(name).weight, "grad", None) is not None
        or any(map(_was_loaded, owners))
        or any(map(_has_statistics, owners[-1].children()))
        or _has_related_taps(model.get_submodule(name))  # type: ignore[arg-type]
    )


def why_not_swappable(conv: nn.Module) -> str:
    """Empty for a plain zero-padded ``nn.Conv2d``."""
    kind = type(conv)
    if kind is not nn.Conv2d and (kind.__module__, kind.__name__) != _MMCVS:  # it may do more
        return f"a {kind.__module__}.Conv2d" if kind.__name__ == "Conv2d" else f"a {kind.__name__}"
    if not isinstance(conv.weight, nn.Parameter):
        return "a hook computes its weight"
    return "" if conv.padding_mode == "zeros" else f"padding_mode={conv.padding_mode!r}"


def spatial_convs(model: nn.Module, *, with_dau: bool = False) -> dict[str, Any]:
    """The dense 2D convs with a kernel larger than 1x1, of any class."""
    kinds: Any = (*_DENSE, DAUConv2d) if with_dau else _DENSE
    return {
        name: module
        for name, module in model.named_modules()
        if isinstance(module, kinds) and module.kernel_size != (1, 1)
    }


def swappable_convs(model: nn.Module) -> dict[str, nn.Conv2d]:
    return {n: conv for n, conv in spatial_convs(model).items() if not why_not_swappable(conv)}


def _is_named(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


def unswappable_convs(model: nn.Module, patterns: Layers | None) -> list[str]:
    """The convs among the named ones that have to stay dense, each with its reason."""
    patterns = ["*"] if patterns is None else [patterns] if isinstance(patterns, str) else patterns
    return [
        f"{name or 'the module'} ({reason})"
        for name, conv in spatial_convs(model).items()
        if (reason := why_not_swappable(conv)) and any(_is_named(name, p) for p in patterns)
    ]


def select_convs(model: nn.Module, patterns: Layers) -> dict[str, nn.Conv2d]:
    """The swappable convs that the patterns name, or that lie inside a module which they name."""
    convs, chosen = swappable_convs(model), set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = {n for n in convs if _is_named(n, pattern)}
        if not matches:
            raise InputError(
                f"layers: {pattern!r} names no zero-padded Conv2d larger than 1x1. "
                f"The model has: {brief(convs, 12) or 'none'}."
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
