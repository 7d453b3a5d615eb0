"""The offsets' learning rate. Plain PyTorch and mmengine's optimisers both get it from here."""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from ._module import DAUConv2d, dau_layers, live_layers

_SGD_MULT = 500.0
_ADAPTIVE_MULT, _ADAPTIVE_RATES = 10, (0.01, 0.1)  # such a rate is a step in pixels
# With a learned reach, whatever the weights' rate. Longer runs take smaller steps, so that noise
# moves a unit no further over the whole run.
_LEARNED_RATE, _GAIN_RATE, _SHORT_RUN = 0.1, 0.05, 1000
_ON_TAPS_SHARE = 0.1  # pretrained weights expect their taps to be where they were
_NORMALISED = "normalize_grad"  # a key of a parameter group


class OffsetParameter(NamedTuple):
    parameter: nn.Parameter
    layer: DAUConv2d
    is_gain: bool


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
        f"{prefix}.{name}".lstrip("."): OffsetParameter(parameter, layer, "offset_gain" in name)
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
    offset: OffsetParameter,
    lr: float,
    optimizer: type[torch.optim.Optimizer],
    steps: int | None = None,
) -> float:
    """The rate at which offsets learn well in ``steps``, where the weights have ``lr``."""
    if offset.layer.reach == "learned":
        rate = _GAIN_RATE if offset.is_gain else _LEARNED_RATE
        rate *= _ON_TAPS_SHARE if getattr(offset.layer, "is_exact", False) else 1
        return lr and rate * min(1, _SHORT_RUN / (steps or 1)) ** 0.5
    if is_sgd(optimizer):
        # A shared offset sums the gradients of all its filters.
        is_shared = len(offset.layer.offset) < offset.layer.out_channels
        return lr * _SGD_MULT / (10 if is_shared else 1)
    low, high = _ADAPTIVE_RATES
    return lr and max(lr, min(max(_ADAPTIVE_MULT * lr, low), high))


def offset_settings(
    offset: OffsetParameter, lr: float, optimizer: type[torch.optim.Optimizer], steps: int | None
) -> dict[str, Any]:
    """The keys that give the offsets' parameter group a working rate."""
    settings = {"lr": offset_rate(offset, lr, optimizer, steps)}
    if offset.layer.reach == "learned" and is_sgd(optimizer):
        _register_normalising_hook()
        settings[_NORMALISED] = True
    return settings


@torch.no_grad()
def _normalise_gradients(optimizer: torch.optim.Optimizer) -> None:
    """Under SGD too, a rate is then a step in pixels, whatever the layer and the loss."""
    for group in optimizer.param_groups:
        for parameter in group["params"] if group.get(_NORMALISED) else ():
            if (grad := parameter.grad) is not None:
                size = (
                    torch.linalg.vector_norm(
                        grad, dtype=torch.promote_types(grad.dtype, torch.float32)
                    )
                    / grad.numel() ** 0.5
                )
                factor = (1 - group.get("momentum", 0)) / (size + 1e-20)
                # A fused step has yet to divide by the loss's scale.
                scale = getattr(optimizer, "grad_scale", None)
                grad.copy_(grad.to(size.dtype) * (factor if scale is None else factor * scale))


def _before_step(optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> Any:
    if not any(group.get(_NORMALISED) for group in optimizer.param_groups):
        return None
    closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
    if closure is None:
        return _normalise_gradients(optimizer)

    def normalising() -> Any:
        loss = closure()
        _normalise_gradients(optimizer)
        return loss

    return args[:1], dict(kwargs, closure=normalising)


@cache
def _register_normalising_hook() -> None:
    """For all optimisers, since groups are made before theirs. It acts on our groups alone."""
    register_optimizer_step_pre_hook(_before_step)


def parameter_groups(
    model: nn.Module,
    lr: float,
    *,
    optimizer: type[torch.optim.Optimizer] = torch.optim.SGD,
    steps: int | None = None,
    offset_lr_mult: float | None = None,
) -> list[dict[str, Any]]:
    """Split a model's parameters so that DAU offsets get their own rate and no weight decay.

    Offsets are measured in pixels and their gradients are small, so at the weights' rate they
    stay where they began. Decay would pull them to the centre.

    Args:
        model: Any module.
        lr: The learning rate of everything but the offsets.
        optimizer: The class that will take the groups, on which the offsets' rate depends.
        steps: The length of the run. Beyond 1,000 steps, a learned reach gets a lower rate.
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
    offsets = {id(offset.parameter): offset for offset in offset_parameters(model).values()}
    groups: dict[Any, dict[str, Any]] = {}
    for offset in offsets.values():
        settings = offset_settings(offset, lr, optimizer, steps)
        if offset_lr_mult is not None:
            settings = {"lr": lr * offset_lr_mult}
        group = groups.setdefault(
            tuple(settings.items()), dict(settings, params=[], weight_decay=0.0)
        )
        group["params"].append(offset.parameter)
    others = {"params": [p for p in model.parameters() if id(p) not in offsets], "lr": lr}
    return [others, *(groups.values() or [{"params": [], "lr": lr, "weight_decay": 0.0}])]
