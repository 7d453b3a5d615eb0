"""The offsets' learning rate. Plain PyTorch and mmengine's optimisers both get it from here."""

from typing import Any, NamedTuple

import torch
from torch import nn

from ._module import DAUConv2d, dau_layers, live_layers

_SGD_MULT = 500.0
_ADAPTIVE_MULT, _ADAPTIVE_RATES = 10, (0.01, 0.1)  # such a rate is a step in pixels


class OffsetParameter(NamedTuple):
    parameter: nn.Parameter
    layer: DAUConv2d


def _own_offsets(layer: DAUConv2d) -> dict[str, nn.Parameter]:
    """Parametrized or pruned ones too."""
    return {
        name: parameter
        for name, parameter in layer.named_parameters()
        if name.startswith(("offset", "parametrizations.offset"))
        if name.count(".") in (0, 2)  # not those of a parametrization's own module
    }


def offset_parameters(model: nn.Module) -> dict[str, OffsetParameter]:
    """The parameters behind the model's offsets, by name."""
    return {
        f"{prefix}.{name}".lstrip("."): OffsetParameter(parameter, layer)
        for prefix, layer in dau_layers(model).items()
        for name, parameter in _own_offsets(layer).items()
    }


def offset_ids() -> set[int]:
    """The ``id`` of every offset parameter of every layer in this process."""
    return {id(p) for layer in live_layers() for p in _own_offsets(layer).values()}


def is_sgd(optimizer: type[torch.optim.Optimizer]) -> bool:
    """Whether its step is in proportion to the gradient. The others are taken to be like Adam."""
    return issubclass(optimizer, torch.optim.SGD | torch.optim.ASGD)


def offset_rate(
    offset: OffsetParameter, lr: float, optimizer: type[torch.optim.Optimizer]
) -> float:
    """The rate at which offsets learn well, where the weights have ``lr``."""
    if is_sgd(optimizer):
        # A shared offset sums the gradients of all its filters.
        is_shared = len(offset.layer.offset) < offset.layer.out_channels
        return lr * _SGD_MULT / (10 if is_shared else 1)
    low, high = _ADAPTIVE_RATES
    return lr and max(lr, min(max(_ADAPTIVE_MULT * lr, low), high))


def parameter_groups(
    model: nn.Module,
    lr: float,
    *,
    optimizer: type[torch.optim.Optimizer] = torch.optim.SGD,
    offset_lr_mult: float | None = None,
) -> list[dict[str, Any]]:
    """Split a model's parameters so that DAU offsets get their own rate and no weight decay.

    Offsets are measured in pixels and their gradients are small, so at the weights' rate they
    stay where they began. Decay would pull them to the centre.

    Args:
        model: Any module.
        lr: The learning rate of everything but the offsets.
        optimizer: The class that will take the groups, on which the offsets' rate depends.
        offset_lr_mult: Sets the offsets' rate to this many times ``lr`` instead.

    Returns:
        The group of all other parameters, then one for each rate that offsets get.

    Example:
        >>> import torch
        >>> from dau_seg.ops import DAUConv2d
        >>> groups = parameter_groups(DAUConv2d(8, 8, 3), lr=0.01)
        >>> optimizer = torch.optim.SGD(groups, momentum=0.9, weight_decay=5e-4)
        >>> [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups]
        [(0.01, 0.0005), (5.0, 0.0)]
    """
    if not (isinstance(optimizer, type) and issubclass(optimizer, torch.optim.Optimizer)):
        raise TypeError(f"optimizer must be a class such as torch.optim.AdamW, got {optimizer!r}")
    rates = {
        id(offset.parameter): offset_rate(offset, lr, optimizer)
        if offset_lr_mult is None
        else lr * offset_lr_mult
        for offset in offset_parameters(model).values()
    }
    groups = [{"params": [p for p in model.parameters() if id(p) not in rates], "lr": lr}]
    for rate in dict.fromkeys(rates.values()) or [lr]:
        offsets = [p for p in model.parameters() if rates.get(id(p)) == rate]
        groups.append({"params": offsets, "lr": rate, "weight_decay": 0.0})
    return groups
