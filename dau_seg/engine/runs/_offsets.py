"""What DAU offsets need in a run: their own learning rate, and an eye on how they move."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch
from mmengine.hooks import Hook, LoggerHook
from mmengine.model import is_model_wrapper
from mmengine.optim import OptimWrapperDict, build_optim_wrapper
from mmseg.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import Tensor, nn

from ..._console import warn
from ..._entries import type_name
from ...errors import some
from ...ops.internal import SGD_OFFSET_LR_MULT, dau_layers, offset_parameters
from ..weights import Checkpoint

_CONSTRUCTOR = "DAUOptimWrapperConstructor"
_ADAPTIVE_RATES = 0.01, 0.1  # pixels a step


def _wrappers(wrapper: Any) -> list[Any]:
    return list(wrapper.values()) if isinstance(wrapper, OptimWrapperDict) else [wrapper]


def working_rate(optimizer: Any, layer: Any) -> float:
    base = optimizer.defaults["lr"]
    if isinstance(getattr(optimizer, "optim", optimizer), torch.optim.SGD | torch.optim.ASGD):
        # A shared offset sums the gradients of all its filters.
        is_shared = len(layer.offset) < layer.out_channels
        return base * SGD_OFFSET_LR_MULT / (10 if is_shared else 1)
    return base and max(base, min(max(10 * base, _ADAPTIVE_RATES[0]), _ADAPTIVE_RATES[1]))


def _layer_of(model: nn.Module, name: str) -> nn.Module:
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


@OPTIM_WRAPPER_CONSTRUCTORS.register_module(_CONSTRUCTOR)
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
        for wrapper in _wrappers(built):
            optimizer = wrapper.optimizer
            for name, offset in offset_parameters(model).items():
                if offset.requires_grad and (group := _own_group(optimizer, offset)):
                    self._set_offset(optimizer, group, name, _layer_of(model, name))
            for name, layer in dau_layers(model).items() if depthwise_decay is not None else ():
                # mmengine knows a depthwise layer by its being an nn.Conv2d.
                is_open = layer.groups == layer.in_channels and not self._custom(f"{name}.weight")
                if is_open and (group := _own_group(optimizer, layer.weight)):
                    group["weight_decay"] = optimizer.defaults["weight_decay"] * depthwise_decay
            if len(optimizer.param_groups) > 1 and wrapper.base_param_settings is None:
                wrapper.base_param_settings = dict(optimizer.defaults, params=torch.zeros(1))
        return built


def with_offset_defaults(optim_wrapper: Any) -> Any:
    config = deepcopy(optim_wrapper)
    if config.get("constructor") != _CONSTRUCTOR:
        if "constructor" in config:
            config["base_constructor"] = config["constructor"]
        config["constructor"] = _CONSTRUCTOR
    return config


def without_offset_defaults(optim_wrapper: Any) -> Any:
    config = deepcopy(optim_wrapper)
    if config and config.get("constructor") == _CONSTRUCTOR:
        del config["constructor"]
        if "base_constructor" in config:
            config["constructor"] = config.pop("base_constructor")
    return config


def keeping_offset_rates(scheduler: Any, wrapper: Any) -> Any:
    """``OneCycleLR`` sets every group to ``eta_max``, whatever rate it had."""
    if isinstance(scheduler, list | tuple):
        return [keeping_offset_rates(entry, wrapper) for entry in scheduler]
    if type_name(scheduler) != "OneCycleLR" or not isinstance(scheduler.get("eta_max"), float):
        return scheduler
    factors = [group.get("offset_lr_mult", 1) for group in wrapper.param_groups]
    return dict(scheduler, eta_max=[scheduler["eta_max"] * factor for factor in factors])


class OffsetHook(Hook):
    """Warns when offsets cannot learn, logs how far they move, and keeps pruned units pruned."""

    priority = "NORMAL"

    def __init__(self) -> None:
        self._start: dict[str, Tensor] = {}
        self._pruned: dict[str, Tensor] = {}

    def inherit(self, checkpoint: Checkpoint, *, resuming: bool) -> None:
        if resuming:
            self._start = dict(checkpoint.content.get("initial_offsets", {}))
        self._pruned = dict(checkpoint.content.get("pruned", {}))

    def before_train(self, runner: Any) -> None:
        self._layers = dau_layers(runner.network)
        self._start = {
            name: self._start.get(name, layer.offset).detach().to(layer.weight.device, copy=True)
            for name, layer in self._layers.items()
        }
        self._pruned = {
            name: mask.to(self._layers[name].weight.device)
            for name, mask in self._pruned.items()
            if name in self._layers and not self._layers[name].weight.cpu()[mask].any()
        }
        loggers = (hook for hook in runner.hooks if isinstance(hook, LoggerHook))
        self._interval = next((hook.interval for hook in loggers), 0)
        for wrapper in _wrappers(runner.optim_wrapper):
            self._check_optimizer(wrapper.optimizer, runner.network)

    def _check_optimizer(self, optimizer: Any, model: nn.Module) -> None:
        names = {id(p): name for name, p in offset_parameters(model).items() if p.requires_grad}
        decayed, slow = [], []
        for group in optimizer.param_groups:
            rate = group.get("max_lr", group.get("initial_lr", group["lr"]))
            for name in (names[id(p)] for p in group["params"] if id(p) in names):
                decayed += [name] if group.get("weight_decay") else []
                if rate and "offset_lr_mult" not in group:
                    slow += [name] * (rate < working_rate(optimizer, _layer_of(model, name)) / 20)
        remedy = "Without an `offset` entry in optim_wrapper's custom_keys, a new run sets both."
        if decayed:
            warn(f"Weight decay pulls {some(decayed, 3)} to the centre. {remedy}")
        if slow:
            warn(f"{some(slow, 3)} have too low a learning rate to move. {remedy}")

    @torch.no_grad()
    def after_train_iter(self, runner: Any, batch_idx: int, **unused: Any) -> None:
        for name, mask in self._pruned.items():
            self._layers[name].weight.masked_fill_(mask, 0)
        is_due = self.every_n_train_iters(runner, self._interval) or self.is_last_train_iter(runner)
        if is_due and self._layers:
            moves = [
                (m.offset - self._start[n]).norm(dim=-1).mean() for n, m in self._layers.items()
            ]
            for name, moved in zip(self._layers, torch.stack(moves).tolist(), strict=True):
                runner.message_hub.update_scalar(f"train/offset_moved/{name}", moved)

    def before_save_checkpoint(self, runner: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(initial_offsets=self._start, pruned=self._pruned)
