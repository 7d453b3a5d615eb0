"""Signs that a module has been trained, so that its weights are not dropped in silence."""

import torch
from torch import nn

_LEAST_DEVIATIONS = 6  # by which random weights would have to stray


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
