"""The hooks that DAU layers need in training."""

import math
from typing import Any

import torch
from mmengine.hooks import EMAHook, Hook, LoggerHook
from mmengine.registry import HOOKS
from mmengine.runner import Runner
from torch import nn

from .._console import warn
from ..errors import InputError, brief
from ..ops import dau_layers, round_offsets, scaled_offset
from ..optim import is_sgd, offset_parameters
from ._optimizer import local_optimizer, optim_wrappers, working_settings
from ._state import RunState

_REACH_POINTS, _MEASURED_UNITS = 200, 4096
_LONGEST_STEP = 1.0  # pixels


def _reach(offset: torch.Tensor, limit: float | None) -> torch.Tensor:
    """Measured along a unit's longer axis, as a dilation is."""
    distances = offset.abs().amax(-1).flatten().float().clamp(max=limit or math.inf)
    ordered = distances[:: len(distances) // _MEASURED_UNITS | 1].sort().values
    return torch.stack([ordered[len(ordered) // 2], ordered[len(ordered) * 9 // 10]])


class OffsetHook(Hook):
    """Warns when offsets cannot learn, and logs how far they move and reach.

    A layer's reach is kept as ``[step, median, 90th percentile]`` points.
    """

    priority = "NORMAL"

    def __init__(self, state: RunState) -> None:
        self._state = state

    def before_train(self, runner: Runner) -> None:
        self._layers = dau_layers(self._state.network)
        state = self._state
        state.initial_offsets = {
            name: state.initial_offsets.get(name, scaled_offset(layer))
            .detach()
            .to(layer.weight.device, copy=True)
            for name, layer in self._layers.items()
        }
        for name, layer in self._layers.items():
            start = _reach(state.initial_offsets[name], layer.max_offset)
            state.reach.setdefault(name, [[0, *start.tolist()]])
        loggers = (hook for hook in runner.hooks if isinstance(hook, LoggerHook))
        self._interval = next((hook.interval for hook in loggers), 0)
        for wrapper in optim_wrappers(runner.optim_wrapper):
            self._check_optimizer(wrapper.optimizer, self._state.network, runner.max_iters)

    def _check_optimizer(self, optimizer: Any, model: nn.Module, steps: int) -> None:
        offsets = offset_parameters(model)
        names = {id(p): name for name, (p, *_) in offsets.items() if p.requires_grad}
        decayed, slow, fast = [], [], []
        for group in optimizer.param_groups:
            rate = group.get("max_lr", group.get("initial_lr", group["lr"]))
            for name in (names[id(p)] for p in group["params"] if id(p) in names):
                if group.get("weight_decay"):
                    decayed.append(name)
                if rate and "offset_lr_mult" not in group:
                    if rate < working_settings(optimizer, offsets[name], steps)["lr"] / 20:
                        slow.append(name)
                    elif rate > _LONGEST_STEP and not is_sgd(type(local_optimizer(optimizer))):
                        fast.append(name)
        remedy = "Without an `offset` entry in optim_wrapper's custom_keys, a new run sets both."
        if decayed:
            warn(f"Weight decay pulls {brief(decayed, 3)} to the centre. {remedy}")
        if slow:
            warn(f"{brief(slow, 3)} have too low a learning rate to move. {remedy}")
        if fast:
            warn(f"{brief(fast, 3)} have so high a learning rate that they jump pixels. {remedy}")

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        state, step, is_last = self._state, runner.iter + 1, self.is_last_train_iter(runner)
        if not (self._layers and (self.every_n_train_iters(runner, self._interval) or is_last)):
            return
        rows = []
        for name, layer in self._layers.items():
            offset = scaled_offset(layer)
            moved = (offset - state.initial_offsets[name]).norm(dim=-1).mean()
            rows.append(torch.cat([moved[None], _reach(offset, layer.max_offset)]))
        for name, (moved, *reach) in zip(self._layers, torch.stack(rows).tolist(), strict=True):
            runner.message_hub.update_scalar(f"train/offset_moved/{name}", moved)
            if is_last or step - state.reach[name][-1][0] >= runner.max_iters / _REACH_POINTS:
                state.reach[name].append([step, *reach])


class PruningHook(Hook):
    """Keeps pruned units at zero."""

    priority = "HIGHEST"  # before EMAHook or any other reads the weights

    def __init__(self, state: RunState) -> None:
        self._state = state

    def before_train(self, runner: Runner) -> None:
        self._layers, state = dau_layers(self._state.network), self._state
        state.pruned = {
            name: mask.to(self._layers[name].weight.device)
            for name, mask in state.pruned.items()
            if name in self._layers and not self._layers[name].weight.cpu()[mask].any()
        }

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        for name, mask in self._state.pruned.items():
            self._layers[name].weight.masked_fill_(mask, 0)


@HOOKS.register_module()
class WholePixelHook(Hook):
    """Rounds the offsets for the last steps, in which the weights adapt to that.

    Args:
        share: Of the run's steps.
    """

    priority = "HIGHEST"

    def __init__(self, share: float = 0.2) -> None:
        if not 0 < share <= 1:
            raise InputError(f"WholePixelHook: share is {share!r}. Give a number from 0 to 1.")
        self.share, self._whole = share, list[tuple[torch.Tensor, torch.Tensor]]()

    def before_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        if not self._whole and runner.iter >= int((1 - self.share) * runner.max_iters):
            for layer in dau_layers(runner.model).values():
                round_offsets(layer)
            self._whole = [
                (p, p.detach().clone()) for p, *_ in offset_parameters(runner.model).values()
            ]
            # EMAHook would average its way from the old offsets and gains through other places.
            for average in (hook.ema_model for hook in runner.hooks if isinstance(hook, EMAHook)):
                copies = offset_parameters(average).values()
                for (copy, *_), (_, whole) in zip(copies, self._whole, strict=True):
                    copy.data.copy_(whole)

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        for parameter, whole in self._whole:  # freezing them would upset a distributed run
            parameter.copy_(whole)
