"""The offsets' learning rate. Plain PyTorch and mmengine's optimisers both get it from here."""

import warnings
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from ._module import DAUConv2d, dau_layers, offset_tensors
from ._tracking import live_layers, stepped

_SGD_MULT = 500.0
_ADAPTIVE_MULT, _ADAPTIVE_RATES = 10, (0.01, 0.1)  # such a rate is a step in pixels
# With a learned reach, whatever the weights' rate. Longer runs take smaller steps, so that noise
# moves a unit no further over the whole run.
_LEARNED_RATE, _GAIN_RATE, _SHORT_RUN = 0.1, 0.05, 1000
_PRETRAINED_RATE = 0.03  # of both: trained weights expect their units to stay near
# Keys of a parameter group. The second is dropped at the first step, once it has been checked.
_NORMALISED, _MADE_FOR = "normalize_grad", "rate_made_for"


_checked: WeakSet[torch.optim.Optimizer] = WeakSet()


class OffsetParameter(NamedTuple):
    parameter: nn.Parameter
    layer: DAUConv2d
    is_gain: bool


def offset_parameters(model: nn.Module) -> dict[str, OffsetParameter]:
    """The parameters behind the model's offsets, by name."""
    return {
        f"{prefix}.{name}".lstrip("."): OffsetParameter(parameter, layer, "offset_gain" in name)
        for prefix, layer in dau_layers(model).items()
        for name, parameter in offset_tensors(layer).items()
    }


def live_offsets() -> dict[int, OffsetParameter]:
    """The offset parameters of every layer in this process, by their ``id``."""
    offsets = (
        offset for layer in list(live_layers) for offset in offset_parameters(layer).values()
    )
    return {id(offset.parameter): offset for offset in offsets}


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
        if any(getattr(offset.layer, mark, False) for mark in ("is_exact", "is_pretrained")):
            rate = _PRETRAINED_RATE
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


def _check_rate(optimizer: torch.optim.Optimizer, group: dict[str, Any]) -> None:
    """Warn if the optimiser or a scheduler gives a group another meaning than it was made for."""
    was_for_sgd, rate = group.pop(_MADE_FOR)
    kind = type(getattr(optimizer, "optim", optimizer))  # inside a sharded one
    if was_for_sgd != is_sgd(kind):
        warnings.warn(
            f"The offsets' rate of {rate:g} was chosen for {'SGD' if was_for_sgd else 'Adam'}, and "
            f"does not suit {kind.__name__}. Give parameter_groups optimizer={kind.__name__}.",
            stacklevel=1,
        )
    peaks = [
        compared.get("max_lr", compared.get("initial_lr"))
        for compared in (group, optimizer.param_groups[0])
    ]
    if peaks[0] not in (None, rate) and peaks[0] == peaks[1]:
        warnings.warn(
            f"The scheduler has replaced the offsets' rate of {rate:g} with the weights' "
            f"{peaks[0]:g}. Give it one rate for each group, as in "
            "max_lr=[group['lr'] for group in optimizer.param_groups].",
            stacklevel=1,
        )


def _check_first_step(optimizer: torch.optim.Optimizer) -> None:
    groups = {id(p): group for group in optimizer.param_groups for p in group["params"]}
    offsets = [offset for key, offset in live_offsets().items() if key in groups]
    stepped.update(offset.layer for offset in offsets)
    for offset in offsets:
        weight = next(iter(offset.layer.parameters()))
        group, of_weights = groups[id(offset.parameter)], groups.get(id(weight), {})
        rate = float(group.get("initial_lr", group.get("lr")) or 0)
        is_shared = group.get("lr") == of_weights.get("lr") and offset.parameter.requires_grad
        if (
            is_shared
            and _MADE_FOR not in group
            and 0 < rate < offset_rate(offset, rate, type(optimizer)) / 3
        ):
            kind = type(optimizer).__name__
            return warnings.warn(
                "DAU offsets have the weights' learning rate, at which they hardly move. Use "
                f"{kind}(dau_seg.parameter_groups(model, lr, optimizer={kind})) or, in an mmseg "
                "config, optim_wrapper=dict(constructor='DAUOptimWrapperConstructor').",
                stacklevel=1,
            )


def _before_step(optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> Any:
    if not torch.compiler.is_compiling() and optimizer not in _checked:
        _checked.add(optimizer)
        _check_first_step(optimizer)
    for group in optimizer.param_groups:
        if _MADE_FOR in group:
            _check_rate(optimizer, group)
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
def watch_optimizers() -> None:
    """For all optimisers, since groups are made before theirs. It acts on offsets alone."""
    register_optimizer_step_pre_hook(_before_step)


def parameter_groups(
    model: nn.Module | Iterable[Any],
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
        model: A module, or what an optimiser takes: parameters, named ones, or groups. A group
            keeps its settings, and its offsets' rate follows from its own.
        lr: The learning rate of everything but the offsets, where a group has none.
        optimizer: The class that will take the groups, on which the offsets' rate depends.
            The first step warns if it is of another kind, or if a scheduler has replaced the rate.
        steps: The length of the run. Beyond 1,000 steps, a learned reach gets a lower rate.
        offset_lr_mult: Sets the offsets' rate to this many times ``lr`` instead.

    Returns:
        The given groups without their offsets, then one for each rate that offsets get.

    Example:
        >>> import torch
        >>> from dau_seg import DAUConv2d
        >>> groups = parameter_groups(DAUConv2d(8, 8, 3), lr=0.01)
        >>> optimizer = torch.optim.SGD(groups, momentum=0.9, weight_decay=5e-4)
        >>> [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups]
        [(0.01, 0.0005), (5.0, 0.0)]
    """
    if not (isinstance(optimizer, type) and issubclass(optimizer, torch.optim.Optimizer)):
        raise TypeError(f"optimizer must be a class such as torch.optim.AdamW, got {optimizer!r}")
    given: list[Any] = list(model.parameters() if isinstance(model, nn.Module) else model)
    given = given if given and isinstance(given[0], dict) else [dict(params=given)]
    offsets, kept = live_offsets(), []
    split: dict[Any, dict[str, Any]] = {}
    for index, group in enumerate(given):
        entries = (
            [group["params"]] if isinstance(group["params"], Tensor) else list(group["params"])
        )
        kept.append({"lr": lr, **group, "params": []})
        found = [
            offsets.get(id(entry[1] if isinstance(entry, tuple) else entry)) for entry in entries
        ]
        is_deliberate = "lr" in group and all(found)  # the user's own group for offsets
        for entry, offset in zip(entries, found, strict=True):
            if offset is None or is_deliberate:
                kept[-1]["params"].append(entry)
                continue
            rate = kept[-1]["lr"]
            settings = offset_settings(offset, rate, optimizer, steps)
            if offset_lr_mult is not None:
                settings = {"lr": rate * offset_lr_mult}
            else:
                settings[_MADE_FOR] = is_sgd(optimizer), settings["lr"]
            # Gains keep their own group even at the offsets' rate, so that saved optimisers load.
            key = index, *settings.items(), bool(rate) and offset_lr_mult is None and offset.is_gain
            fresh = kept[-1] | settings | dict(params=[], weight_decay=0.0)
            split.setdefault(key, fresh)["params"].append(entry)
    is_bare = isinstance(model, nn.Module) and not split  # so that a dense twin has as many groups
    return [*kept, *split.values(), *[{"params": [], "lr": lr, "weight_decay": 0.0}] * is_bare]
