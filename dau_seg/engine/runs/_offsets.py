"""Hooks for DAU layers in training."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from mmengine.hooks import Hook, LoggerHook
from torch import nn

from ..._console import warn
from ...errors import some
from ...ops.internal import dau_layers, offset_parameters
from ._optimizer import (
    OffsetAwareConstructor,  # noqa: F401  (dumped configs name it here)
    optim_wrappers,
    working_rate,
)

if TYPE_CHECKING:
    from ._runner import Runner


class OffsetHook(Hook):
    """Warns when offsets cannot learn, and logs how far they move."""

    priority = "NORMAL"

    def before_train(self, runner: Runner) -> None:
        self._layers = dau_layers(runner.network)
        state = runner.run_state
        state.initial_offsets = {
            name: state.initial_offsets.get(name, layer.offset)
            .detach()
            .to(layer.weight.device, copy=True)
            for name, layer in self._layers.items()
        }
        loggers = (hook for hook in runner.hooks if isinstance(hook, LoggerHook))
        self._interval = next((hook.interval for hook in loggers), 0)
        for wrapper in optim_wrappers(runner.optim_wrapper):
            self._check_optimizer(wrapper.optimizer, runner.network)

    def _check_optimizer(self, optimizer: Any, model: nn.Module) -> None:
        offsets = offset_parameters(model)
        names = {id(p): name for name, (p, _) in offsets.items() if p.requires_grad}
        decayed, slow = [], []
        for group in optimizer.param_groups:
            rate = group.get("max_lr", group.get("initial_lr", group["lr"]))
            for name in (names[id(p)] for p in group["params"] if id(p) in names):
                decayed += [name] if group.get("weight_decay") else []
                if rate and "offset_lr_mult" not in group:
                    slow += [name] * (rate < working_rate(optimizer, offsets[name]) / 20)
        remedy = "Without an `offset` entry in optim_wrapper's custom_keys, a new run sets both."
        if decayed:
            warn(f"Weight decay pulls {some(decayed, 3)} to the centre. {remedy}")
        if slow:
            warn(f"{some(slow, 3)} have too low a learning rate to move. {remedy}")

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        start = runner.run_state.initial_offsets
        is_due = self.every_n_train_iters(runner, self._interval) or self.is_last_train_iter(runner)
        if is_due and self._layers:
            moves = [(m.offset - start[n]).norm(dim=-1).mean() for n, m in self._layers.items()]
            for name, moved in zip(self._layers, torch.stack(moves).tolist(), strict=True):
                runner.message_hub.update_scalar(f"train/offset_moved/{name}", moved)


class PruningHook(Hook):
    """Keeps pruned units at zero."""

    priority = "HIGHEST"  # before EMAHook or any other reads the weights

    def before_train(self, runner: Runner) -> None:
        self._layers, state = dau_layers(runner.network), runner.run_state
        state.pruned = {
            name: mask.to(self._layers[name].weight.device)
            for name, mask in state.pruned.items()
            if name in self._layers and not self._layers[name].weight.cpu()[mask].any()
        }

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        for name, mask in runner.run_state.pruned.items():
            self._layers[name].weight.masked_fill_(mask, 0)
