"""Gives DAU offsets their own learning rate, under any optimiser and scheduler."""

from collections.abc import Mapping
from typing import Any

import torch
from mmengine.model import is_model_wrapper
from mmengine.optim import OptimWrapperDict, build_optim_wrapper
from mmseg.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import Tensor, nn

from ..._entries import type_name
from ...ops.internal import SGD_OFFSET_LR_MULT, dau_layers, offset_parameters
from ..configs import OFFSET_CONSTRUCTOR

_ADAPTIVE_RATES = 0.01, 0.1  # pixels a step


def optim_wrappers(wrapper: Any) -> list[Any]:
    return list(wrapper.values()) if isinstance(wrapper, OptimWrapperDict) else [wrapper]


def working_rate(optimizer: Any, layer: Any) -> float:
    base = optimizer.defaults["lr"]
    if isinstance(getattr(optimizer, "optim", optimizer), torch.optim.SGD | torch.optim.ASGD):
        # A shared offset sums the gradients of all its filters.
        is_shared = len(layer.offset) < layer.out_channels
        return base * SGD_OFFSET_LR_MULT / (10 if is_shared else 1)
    return base and max(base, min(max(10 * base, _ADAPTIVE_RATES[0]), _ADAPTIVE_RATES[1]))


def layer_of(model: nn.Module, name: str) -> nn.Module:
    return model.get_submodule(name.rpartition(".")[0].removesuffix(".parametrizations.offset"))


def _own_group(optimizer: Any, parameter: Tensor) -> dict[str, Any] | None:
    """The parameter's group, once it is alone in it."""
    for group in optimizer.param_groups:
        kept = [p is not parameter for p in group["params"]]
        if all(kept):
            continue
        if len(kept) == 1:
            return group
        own = dict(group)
        for key in {"params", "param_names"} & group.keys():
            own[key] = [group[key][kept.index(False)]]
            group[key] = [item for item, keep in zip(group[key], kept, strict=True) if keep]
        optimizer.param_groups.append(own)
        return own
    return None


@OPTIM_WRAPPER_CONSTRUCTORS.register_module(OFFSET_CONSTRUCTOR)
class OffsetAwareConstructor:
    """Runs ``optim_wrapper.base_constructor``, then gives the offsets a working rate and no decay.

    An ``lr_mult`` or ``decay_mult`` under a custom key that has "offset" in it wins.
    """

    def __init__(self, optim_wrapper_cfg: dict[str, Any], paramwise_cfg: Any = None) -> None:
        self._config = dict(optim_wrapper_cfg, paramwise_cfg=paramwise_cfg)
        base = self._config.pop("base_constructor", "DefaultOptimWrapperConstructor")
        self._config["constructor"], self._paramwise = base, paramwise_cfg or {}

    def _custom(self, name: str, about: str = "") -> Mapping[str, Any]:
        keys = self._paramwise.get("custom_keys") or {}
        matching = [key for key in sorted(keys) if key in name and about in key]
        return keys[max(matching, key=len)] if matching else {}

    def _set_offset(self, optimizer: Any, group: dict[str, Any], name: str, layer: Any) -> None:
        given, defaults = self._custom(name, "offset"), optimizer.defaults
        if "lr" in given or "lr_mult" in given:
            group["lr"] = given.get("lr", defaults["lr"] * given.get("lr_mult", 1))
        elif group.get("lr"):  # a rate of 0 freezes the module, offsets and all
            group["lr"] = working_rate(optimizer, layer)
            group["offset_lr_mult"] = group["lr"] / (defaults["lr"] or 1)
        if "weight_decay" in group:
            decay = defaults["weight_decay"] * given.get("decay_mult", 0)
            group["weight_decay"] = given.get("weight_decay", decay)

    def __call__(self, model: nn.Module) -> Any:
        built = build_optim_wrapper(model, self._config)
        model = model.module if is_model_wrapper(model) else model  # type: ignore[assignment]
        depthwise_decay = self._paramwise.get("dwconv_decay_mult")
        for wrapper in optim_wrappers(built):
            optimizer = wrapper.optimizer
            for name, offset in offset_parameters(model).items():
                if offset.requires_grad and (group := _own_group(optimizer, offset)):
                    self._set_offset(optimizer, group, name, layer_of(model, name))
            for name, layer in dau_layers(model).items() if depthwise_decay is not None else ():
                # mmengine knows a depthwise layer by its being an nn.Conv2d.
                is_open = layer.groups == layer.in_channels and not self._custom(f"{name}.weight")
                if is_open and (group := _own_group(optimizer, layer.weight)):
                    group["weight_decay"] = optimizer.defaults["weight_decay"] * depthwise_decay
            if len(optimizer.param_groups) > 1 and wrapper.base_param_settings is None:
                wrapper.base_param_settings = dict(optimizer.defaults, params=torch.zeros(1))
        return built


def keeping_offset_rates(scheduler: Any, wrapper: Any) -> Any:
    """``OneCycleLR`` sets every group to ``eta_max``, whatever rate it had."""
    if isinstance(scheduler, list | tuple):
        return [keeping_offset_rates(entry, wrapper) for entry in scheduler]
    if type_name(scheduler) != "OneCycleLR" or not isinstance(scheduler.get("eta_max"), float):
        return scheduler
    factors = [group.get("offset_lr_mult", 1) for group in wrapper.param_groups]
    return dict(scheduler, eta_max=[scheduler["eta_max"] * factor for factor in factors])
