"""Following a run: its progress and its losses."""

import math
import statistics
import time
from typing import Any

import torch
from mmengine.dist import all_reduce
from mmengine.hooks import Hook, RuntimeInfoHook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor

from .._console import Progress
from ._state import RunState

_HISTORY_POINTS = 200
_STEPS_BETWEEN_READS = 10  # on a GPU, where each read makes the host wait
_MAX_OVERFLOWS = 20  # steps in a row; by then a loss scaler has had its chance


def is_reading_step(runner: Runner, interval: int = _STEPS_BETWEEN_READS) -> bool:
    on_cpu = next(runner.model.parameters()).device.type == "cpu"
    return on_cpu or (runner.iter + 1) % interval == 0 or runner.iter + 1 == runner.max_iters


@HOOKS.register_module()
class DeferredRuntimeInfoHook(RuntimeInfoHook):
    """``RuntimeInfoHook``, but it fetches the losses from a GPU every ``interval`` steps."""

    def __init__(self, interval: int = _STEPS_BETWEEN_READS) -> None:
        self.interval, self._waiting = interval, list[tuple[str, Tensor]]()

    def after_train_iter(
        self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None
    ) -> None:
        self._waiting += [(k, torch.as_tensor(v).detach()) for k, v in (outputs or {}).items()]
        if self._waiting and (runner.iter == 0 or is_reading_step(runner, self.interval)):
            device = self._waiting[0][1].device
            values = torch.stack([v.to(device).float().mean() for _, v in self._waiting]).tolist()
            for (key, _), value in zip(self._waiting, values, strict=True):
                super().after_train_iter(runner, batch_idx, data_batch, {key: value})
            self._waiting.clear()


class ProgressHook(Hook):
    """Shows and records the losses, and stops a run that has diverged before it is saved."""

    priority = "HIGHEST"

    def __init__(self, state: RunState) -> None:
        self._state = state
        self._unread: list[tuple[int, Tensor, float]] = []  # step, loss, seconds
        self._recent: list[tuple[float, float]] = []
        self._statistics: dict[str, Tensor] = {}
        self._overflows, self._shown = 0, math.nan

    def before_train(self, runner: Runner) -> None:
        self._progress = Progress("train", runner.max_iters, runner.iter)
        scaler = getattr(runner.optim_wrapper, "loss_scaler", None)
        self._is_scaled = scaler is not None and scaler.is_enabled()
        self._repair_batch_norms()
        self.start_clock()

    def start_clock(self) -> None:
        self._start = time.perf_counter()

    def after_val(self, runner: Runner) -> None:
        self.start_clock()

    def _repair_batch_norms(self) -> None:
        """The scaler skips a step that overflowed, but batch norm has already taken it in."""
        for name, buffer in self._state.network.named_buffers() if self._is_scaled else ():
            if name.endswith(("running_mean", "running_var")):
                good = self._statistics.get(name, buffer)
                self._statistics[name] = torch.where(buffer.isfinite(), buffer, good)
                buffer.copy_(self._statistics[name])

    def after_train_iter(
        self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None
    ) -> None:
        loss = torch.as_tensor((outputs or {}).get("loss", 0.0)).detach().float()
        seconds = time.perf_counter() - self._start
        self._unread.append((runner.iter + 1, loss, seconds))
        if is_reading_step(runner) or (self._state.signal and not runner.distributed):
            self.read(runner)
        self._progress.postfix = f"loss {self._shown:.3f}  {seconds:.2f} s/step"
        self._progress.update(1)

    def after_train(self, runner: Runner) -> None:
        self._progress.delay = 0  # a short run shows its last loss too
        self._progress.close()

    def before_val(self, runner: Runner) -> None:
        self.read(runner)

    def read(self, runner: Runner) -> None:
        """Fetch the losses since the last time. Every rank must stop at the same step."""
        if not self._unread:
            return
        (steps, losses, times), self._unread = zip(*self._unread, strict=True), []
        shared = torch.stack([*losses, *losses[0].new_zeros(runner.world_size)])
        shared[len(losses) + runner.rank].fill_(self._state.signal)
        all_reduce(shared)
        values = shared.tolist()
        self._state.stop_signal = int(max(values[len(losses) :]))
        for step, total, seconds in zip(steps, values, times, strict=False):
            self._record(runner, step, total / runner.world_size, seconds)
        self._repair_batch_norms()

    def _record(self, runner: Runner, step: int, loss: float, seconds: float) -> None:
        self._overflows = 0 if math.isfinite(loss) else self._overflows + 1
        if self._overflows > (_MAX_OVERFLOWS if self._is_scaled else 0):
            raise self._state.diverged("The loss is", step - self._overflows + 1)
        if not self._overflows:
            self._recent.append((loss, seconds))
            self._shown = loss if math.isnan(self._shown) else self._shown
        is_due = step % max(1, runner.max_iters // _HISTORY_POINTS) == 0 or step == runner.max_iters
        if is_due and self._recent:
            (losses, times), self._recent = zip(*self._recent, strict=True), []
            self._shown = statistics.fmean(losses)
            self._state.record.history["loss"].append([step, self._shown])
            self._state.record.history["seconds"].append([step, statistics.median(times)])
