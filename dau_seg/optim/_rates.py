"""The offsets' learning rate. Plain PyTorch and mmengine's optimisers both get it from here."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..ops import DAUConv2d, dau_layers, live_layers, offset_tensors

_SGD_MULT = 500.0
_ADAPTIVE_MULT, _ADAPTIVE_RATES = 10, (0.01, 0.1)  # such a learning rate is a step in pixels
# With a learned reach, whatever the weights' learning rate. Longer runs take smaller steps, so that
# noise moves a unit no further over the whole run.
_LEARNED_RATE, _GAIN_RATE, _SHORT_RUN = 0.1, 0.05, 1000
_PRETRAINED_RATE = 0.03  # of both: trained weights expect their units to stay near
_TORCH_OPTIMIZERS = tuple(
    kind
    for kind in vars(torch.optim).values()
    if torch.optim.Optimizer in getattr(kind, "__mro__", ())[1:]
)
# Keys of the offsets' parameter groups, which `_step_hooks.py` reads.
NORMALISED, MADE_FOR_SGD, FOLLOWS = "normalize_grad", "made_for_sgd", "follows_group"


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
    """Whether its step is known to be in proportion to the gradient."""
    return issubclass(optimizer, torch.optim.SGD | torch.optim.ASGD)


def offset_rate(
    offset: OffsetParameter,
    lr: float,
    optimizer: type[torch.optim.Optimizer],
    steps: int | None = None,
) -> float:
    """The offsets' learning rate for a run of ``steps``, if the weights have ``lr``."""
    if not lr:  # a frozen layer's offsets stay frozen
        return lr
    if offset.layer.reach == "learned":
        rate = _GAIN_RATE if offset.is_gain else _LEARNED_RATE
        if offset.layer.is_exact or offset.layer.is_pretrained:
            rate = _PRETRAINED_RATE
        return rate * min(1, _SHORT_RUN / (steps or 1)) ** 0.5
    if is_sgd(optimizer):
        # A shared offset sums the gradients of all its filters.
        is_shared = len(offset.layer.offset) < offset.layer.out_channels
        return lr * _SGD_MULT / (10 if is_shared else 1)
    low, high = _ADAPTIVE_RATES
    return max(lr, min(max(_ADAPTIVE_MULT * lr, low), high))


def offset_settings(
    offset: OffsetParameter, lr: float, optimizer: type[torch.optim.Optimizer], steps: int | None
) -> dict[str, Any]:
    """The keys that give the offsets' parameter group its learning rate."""
    settings = {"lr": offset_rate(offset, lr, optimizer, steps)}
    # An optimiser from elsewhere may be of either kind, and a gradient of fixed size suits both.
    if not issubclass(optimizer, _TORCH_OPTIMIZERS) or (
        offset.layer.reach == "learned" and is_sgd(optimizer)
    ):
        settings[NORMALISED] = True
    return settings


def _parameter(entry: Any) -> Tensor:
    return entry[1] if isinstance(entry, tuple) else entry


def parameter_groups(
    model: nn.Module | Iterable[Any],
    lr: float,
    *,
    optimizer: type[torch.optim.Optimizer] = torch.optim.SGD,
    steps: int | None = None,
    offset_lr_mult: float | None = None,
) -> list[dict[str, Any]]:
    """Group a model's parameters, so that offsets get their own learning rate and no decay.

    Offsets are measured in pixels and their gradients are small, so at the weights' rate they
    stay where they began. Decay would pull them to the centre. If a loop or a scheduler gives their
    group the weights' learning rate, each step scales it back up.

    Args:
        model: A module, or what an optimiser takes: parameters, named ones, or groups. A group
            keeps its settings, and its offsets' rate follows from its own.
        lr: The learning rate of everything but the offsets, where a group has none.
        optimizer: The class that will take the groups, on which the offsets' learning rate
            depends. The first step warns if it is of another kind.
        steps: The length of the run. Beyond 1,000 steps, layers with ``reach="learned"`` get a
            lower learning rate.
        offset_lr_mult: Sets the offsets' learning rate to this many times ``lr`` instead.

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
    groups = [{"lr": lr, **group} for group in given]
    for group in groups:
        entries = group["params"]
        group["params"] = [entries] if isinstance(entries, Tensor) else list(entries)
    homes = {id(_parameter(e)): index for index, g in enumerate(groups) for e in g["params"]}
    offsets, rates, split = live_offsets(), [g["lr"] for g in groups], dict[Any, dict[str, Any]]()
    for index, group in enumerate(groups):
        entries, group["params"], rate = group["params"], [], group["lr"]
        found = [offsets.get(id(_parameter(entry))) for entry in entries]
        is_own_group = "lr" in given[index] and all(found)
        for entry, offset in zip(entries, found, strict=True):
            home = homes.get(id(next(offset.layer.parameters())), index) if offset else index
            has_weights_rate = rate == (lr if home == index else rates[home])
            if offset is None or (is_own_group and not has_weights_rate):  # chosen for offsets
                group["params"].append(entry)
                continue
            settings = offset_settings(offset, rate, optimizer, steps)
            if offset_lr_mult is not None:
                settings = {"lr": rate * offset_lr_mult}
            elif NORMALISED not in settings:
                settings[MADE_FOR_SGD] = is_sgd(optimizer)
            # Gains keep their own group even at the offsets' rate, so that saved optimisers load.
            is_gain = bool(rate) and offset_lr_mult is None and offset.is_gain
            key = index, settings["lr"], NORMALISED in settings, is_gain
            place = index if is_own_group and len(entries) == 1 else len(groups) + len(split)
            settings[FOLLOWS] = home - place, rates[home], settings["lr"]
            fresh = group | settings | dict(params=[], weight_decay=0.0)
            if place == index:
                group.update(fresh)
            (group if place == index else split.setdefault(key, fresh))["params"].append(entry)
    if isinstance(model, nn.Module) and not split:  # so that a dense baseline has as many groups
        groups.append({"params": [], "lr": lr, "weight_decay": 0.0})
    return [*groups, *split.values()]
