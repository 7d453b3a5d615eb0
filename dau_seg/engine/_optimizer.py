"""Optimiser wrappers: the offsets' own learning rate, and mixed precision."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from mmengine.model import is_model_wrapper
from mmengine.optim import (
    AmpOptimWrapper,
    OptimWrapper,
    OptimWrapperDict,
    ZeroRedundancyOptimizer,
    build_optim_wrapper,
)
from mmseg.registry import OPTIM_WRAPPER_CONSTRUCTORS, OPTIM_WRAPPERS
from torch import Tensor, nn

from .._device import has_bfloat16
from .._entries import type_name
from ..config import AMP_WRAPPER, DEFAULT_CONSTRUCTOR, OFFSET_CONSTRUCTOR, STORED_AMP_WRAPPER
from ..errors import InputError, brief
from ..ops import dau_layers
from ..optim import OffsetParameter, live_offsets, offset_parameters, offset_settings


def optim_wrappers(wrapper: Any) -> list[Any]:
    return list(wrapper.values()) if isinstance(wrapper, OptimWrapperDict) else [wrapper]


def _is_sharded(optimizer: Any) -> bool:
    return isinstance(optimizer, ZeroRedundancyOptimizer)


def local_optimizer(optimizer: Any) -> Any:
    """The optimiser that takes the steps, and that has all the defaults."""
    return optimizer.optim if _is_sharded(optimizer) else optimizer


def working_settings(optimizer: Any, offset: OffsetParameter, steps: int | None) -> dict[str, Any]:
    return offset_settings(
        offset, local_optimizer(optimizer).defaults["lr"], type(local_optimizer(optimizer)), steps
    )


def _rates_for(wrapper: Any, lr: float, steps: int | None) -> dict[int, float]:
    """By group, the rates that we would give the offsets if the weights had ``lr``."""
    offsets, kind = live_offsets(), type(local_optimizer(wrapper.optimizer))
    return {
        index: offset_settings(offsets[id(group["params"][0])], lr, kind, steps)["lr"]
        for index, group in enumerate(wrapper.param_groups)
        if "offset_lr_mult" in group
    }


@contextmanager
def offset_rates_kept(wrapper: Any, steps: int | None) -> Iterator[None]:
    """Around ``auto_scale_lr``, which multiplies every rate, even one that is a step in pixels."""
    before = [[group["lr"] for group in part.param_groups] for part in optim_wrappers(wrapper)]
    yield
    for part, rates in zip(optim_wrappers(wrapper), before, strict=True):
        groups, lr = part.param_groups, local_optimizer(part.optimizer).defaults["lr"]
        ratio = next((g["lr"] / old for g, old in zip(groups, rates, strict=True) if old), 1)
        for index, rate in _rates_for(part, lr * ratio, steps).items():
            groups[index]["lr"] = rate


def keeping_offset_rates(scheduler: Any, wrapper: Any, steps: int | None = None) -> Any:
    """``OneCycleLR`` sets every group to ``eta_max``, whatever rate it had."""
    if isinstance(wrapper, OptimWrapperDict):
        by_name = isinstance(scheduler, Mapping) and "type" not in scheduler
        return {
            name: keeping_offset_rates(scheduler[name] if by_name else scheduler, part, steps)
            for name, part in wrapper.items()
        }
    if isinstance(scheduler, list | tuple):
        return [keeping_offset_rates(entry, wrapper, steps) for entry in scheduler]
    is_cycle = (
        type_name(scheduler).startswith("OneCycle") and scheduler.get("param_name", "lr") == "lr"
    )
    if not is_cycle or not isinstance(peak := scheduler.get("eta_max"), int | float):
        return scheduler
    rates = _rates_for(wrapper, peak, steps)
    return dict(scheduler, eta_max=[rates.get(i, peak) for i in range(len(wrapper.param_groups))])


def share_sharded_state(wrapper: Any) -> None:
    """While the first rank saves: it asks the others for their shards, and they must answer."""
    for part in optim_wrappers(wrapper):
        if _is_sharded(part.optimizer):
            part.optimizer.state_dict()


def _own_group(groups: list[dict[str, Any]], parameter: Tensor) -> dict[str, Any] | None:
    """The parameter's group, once it is alone in it."""
    for group in groups:
        kept = [p is not parameter for p in group["params"]]
        if all(kept):
            continue
        if len(kept) == 1:
            return group
        alone = dict(group)
        for key in {"params", "param_names"} & group.keys():
            alone[key] = [group[key][kept.index(False)]]
            group[key] = [item for item, keep in zip(group[key], kept, strict=True) if keep]
        groups.append(alone)
        return alone
    return None


def _sharded_again(optimizer: Any) -> Any:
    """It deals its groups out to the ranks as it is built, and misses later changes."""
    settings = dict(
        optimizer._optim_defaults,
        process_group=optimizer.process_group,
        parameters_as_bucket_view=optimizer.parameters_as_bucket_view,
    )
    return type(optimizer)(optimizer.param_groups, type(optimizer.optim).__name__, **settings)


class _WatchedSettings(dict[str, Any]):
    """A ``paramwise_cfg`` that notes which of its keys nothing has read."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__(settings)
        self.unread = set(settings)

    def get(self, key: str, default: Any = None) -> Any:
        self.unread.discard(key)
        return super().get(key, default)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_WatchedSettings":
        return self


@OPTIM_WRAPPER_CONSTRUCTORS.register_module(OFFSET_CONSTRUCTOR)
class OffsetAwareConstructor:
    """Runs ``optim_wrapper.base_constructor``, then gives the offsets a working rate and no decay.

    An ``lr_mult`` or ``decay_mult`` under a custom key that has "offset" in it wins.
    ``optim_wrapper.schedule_steps`` is the run's length, which our commands fill in.
    """

    def __init__(self, optim_wrapper_cfg: dict[str, Any], paramwise_cfg: Any = None) -> None:
        self._config, self._paramwise = dict(optim_wrapper_cfg), paramwise_cfg or {}
        self._base = self._config.pop("base_constructor", None)
        self._steps = self._config.pop("schedule_steps", None)

    def _build(self, model: nn.Module) -> Any:
        """Without a ``base_constructor``, unread settings are those of a replaced constructor."""
        if self._base:
            settings = dict(constructor=self._base, paramwise_cfg=self._paramwise or None)
            return build_optim_wrapper(model, self._config | settings)
        watched = _WatchedSettings(self._paramwise)
        settings = dict(constructor=DEFAULT_CONSTRUCTOR, paramwise_cfg=watched)
        built = build_optim_wrapper(model, self._config | settings)
        if watched.unread:
            raise InputError(
                f"optim_wrapper.paramwise_cfg has {brief(sorted(watched.unread))}, which "
                f"{DEFAULT_CONSTRUCTOR} ignores. Set optim_wrapper.base_constructor to the "
                "constructor that the config had before."
            )
        return built

    def _custom(self, name: str, about: str = "") -> Mapping[str, Any]:
        keys = self._paramwise.get("custom_keys") or {}
        matching = [key for key in sorted(keys) if key in name and about in key]
        return keys[max(matching, key=len)] if matching else {}

    def _set_offset(
        self, optimizer: Any, group: dict[str, Any], name: str, offset: OffsetParameter
    ) -> None:
        given, defaults = self._custom(name, "offset"), local_optimizer(optimizer).defaults
        if "lr" in given or "lr_mult" in given:
            group["lr"] = given.get("lr", defaults["lr"] * given.get("lr_mult", 1))
        elif group.get("lr"):  # a rate of 0 freezes the module, offsets and all
            group.update(working_settings(optimizer, offset, self._steps))
            group["offset_lr_mult"] = group["lr"] / (defaults["lr"] or 1)
        if "weight_decay" in group:
            decay = defaults["weight_decay"] * given.get("decay_mult", 0)
            group["weight_decay"] = given.get("weight_decay", decay)

    def _set_groups(self, optimizer: Any, model: nn.Module) -> None:
        groups, defaults = optimizer.param_groups, local_optimizer(optimizer).defaults
        for name, offset in offset_parameters(model).items():
            if offset.parameter.requires_grad and (group := _own_group(groups, offset.parameter)):
                self._set_offset(optimizer, group, name, offset)
        depthwise_decay = self._paramwise.get("dwconv_decay_mult")
        for name, layer in dau_layers(model).items() if depthwise_decay is not None else ():
            # mmengine knows a depthwise layer by its being an nn.Conv2d.
            is_open = layer.groups == layer.in_channels and not self._custom(f"{name}.weight")
            if is_open and (group := _own_group(groups, layer.weight)):
                group["weight_decay"] = defaults["weight_decay"] * depthwise_decay

    def __call__(self, model: nn.Module) -> Any:
        built = self._build(model)
        model = model.module if is_model_wrapper(model) else model  # type: ignore[assignment]
        for wrapper in optim_wrappers(built):
            self._set_groups(wrapper.optimizer, model)
            if _is_sharded(wrapper.optimizer):
                wrapper.optimizer = _sharded_again(wrapper.optimizer)
            if len(wrapper.optimizer.param_groups) > 1 and wrapper.base_param_settings is None:
                defaults = local_optimizer(wrapper.optimizer).defaults
                wrapper.base_param_settings = dict(defaults, params=torch.zeros(1))
        return built


@OPTIM_WRAPPERS.register_module([AMP_WRAPPER, STORED_AMP_WRAPPER])
class AutocastOptimWrapper(AmpOptimWrapper):
    """bfloat16 without loss scaling. Only a GPU that lacks it gets float16, with a scaler."""

    def __init__(self, **kwargs: Any) -> None:
        OptimWrapper.__init__(self, **kwargs)  # AmpOptimWrapper's would refuse a CPU
        self._device = device = self.optimizer.param_groups[0]["params"][0].device
        is_scaled = device.type != "cpu" and not has_bfloat16(device)
        self.cast_dtype = torch.float16 if is_scaled else torch.bfloat16
        self.loss_scaler = torch.amp.GradScaler(device.type, enabled=is_scaled)
        self._scale_update_param = None

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        autocast = torch.autocast(self._device.type, self.cast_dtype)
        with OptimWrapper.optim_context(self, model), autocast:
            yield

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict.get("loss_scaler", True):  # saved on a device that needs none
            del state_dict["loss_scaler"]
        super().load_state_dict(state_dict)
