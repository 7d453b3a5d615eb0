"""Finding a module's convs, and swapping them for DAU layers."""

import warnings
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import nn

from ..errors import InputError, brief
from ._conv_types import DAU, AutoDAU
from ._module import DAUConv2d

_LEAST_DEVIATIONS = 6  # by which random weights would have to stray
CONV_TYPES = {"DAU": DAU, "AutoDAU": AutoDAU}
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
        any(map(_was_loaded, owners))
        or any(map(_has_statistics, owners[-1].children()))
        or _has_related_taps(model.get_submodule(name))  # type: ignore[arg-type]
    )


def why_not_swappable(conv: nn.Module) -> str:
    """Empty for a plain zero-padded ``nn.Conv2d``."""
    if type(conv).__name__ != "Conv2d":  # torch's or MMCV's, but no subclass that does more
        return f"a {type(conv).__name__}"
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


def _layer_for(name: str, conv: nn.Conv2d, settings: dict[str, Any]) -> nn.Module:
    settings = dict(settings)
    kind = settings.pop("type", "DAU")
    if (kind := getattr(kind, "__name__", kind)) not in CONV_TYPES:
        raise InputError(f"type is {kind!r}. Give {' or '.join(map(repr, CONV_TYPES))}.")
    try:
        layer = CONV_TYPES[kind](*conv_arguments(conv), **settings)
    except ValueError as error:
        raise InputError(f"{name or 'the module'}: {error}") from error
    if not isinstance(layer, DAU):  # a stem that is to stay dense
        return conv
    if layer.is_exact and not conv.weight.is_meta:
        layer.load_state_dict(conv.state_dict())
    return layer.to(conv.weight).train(conv.training).requires_grad_(conv.weight.requires_grad)


def swap(module: nn.Module, layers: Layers | None = None, **layer_settings: Any) -> nn.Module:
    """Replace a module's untrained convs with new DAU layers, in place.

    1x1 convs stay. Create the optimiser afterwards. Trained weights are dropped with a warning:
    use :func:`to_dau` for those.

    Args:
        module: Any torch module.
        layers: Names of convs or of modules that hold them, with ``*`` as a wildcard. The default
            is every conv. A warning names those that cannot be swapped.
        layer_settings: The keys of ``conv_cfg``: ``type="AutoDAU"``, which needs no other, or
            ``DAUConv2d``'s keywords, ``dense_stem`` and ``spread``.
            With ``units="exact"`` the convs' weights are kept.

    Returns:
        The module, or the new layer if the module is itself a conv.

    Example:
        >>> model = nn.Sequential(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Conv2d(32, 2, 1))
        >>> swap(model, type="AutoDAU")[0].weight.shape
        torch.Size([32, 16, 4])
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"module is a {type(module).__name__}. Give a torch.nn.Module.")
    convs = swappable_convs(module) if layers is None else select_convs(module, layers)
    if left := unswappable_convs(module, layers):
        warnings.warn(
            f"These convs cannot be swapped, and stay dense: {brief(left)}.", stacklevel=2
        )
    if layers is None and not convs:
        raise InputError("The module has no zero-padded Conv2d larger than 1x1 to swap.")
    # All are built first, so that a bad setting leaves the module as it was.
    built = {name: _layer_for(name, conv, layer_settings) for name, conv in convs.items()}
    renewed = [name for name, layer in built.items() if not getattr(layer, "is_exact", True)]
    if dropped := [name or "the conv" for name in renewed if looks_trained(module, name)]:
        warnings.warn(
            f"The trained weights of {brief(dropped, 4)} are dropped, and these layers start anew. "
            "To keep them, give units='exact', or fit fewer units with to_dau.",
            stacklevel=2,
        )
    if "" in built:
        return built[""]
    for name, layer in built.items():
        replace_module(module, convs[name], layer)
    return module
