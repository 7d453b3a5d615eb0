"""Saving checkpoints: only plain data, only whole files, and also on Ctrl-C or SIGTERM."""

import os
import signal
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from mmengine.dist import all_gather_object, is_main_process
from mmengine.hooks import CheckpointHook, Hook
from mmengine.runner import Runner

from .._console import warn
from ..checkpoints import added_meta, plain, storable
from ..config import config_name
from ..errors import brief
from ..io import atomic_path, write_text
from ._optimizer import share_sharded_state
from ._progress import ProgressHook
from ._resuming import rank_state
from ._state import RunState


class _LaterRemoval:
    """A hook's file backend. The hook deletes an old checkpoint before it writes the new one."""

    def __init__(self, backend: Any, due: list[tuple[Any, str]]) -> None:
        self._backend, self._due = backend, due

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__["_backend"], name)

    def remove(self, path: str) -> None:
        self._due.append((self._backend, path))


class SavingHook(Hook):
    """Completes each checkpoint, and deletes an old one only once its successor is whole."""

    priority = "LOWEST"  # after the hooks that add to a checkpoint

    def __init__(self, state: RunState, progress: ProgressHook) -> None:
        self._state, self._progress = state, progress
        self._removals: list[tuple[Any, str]] = []
        self._reported: set[str] = set()
        self._ranks: list[Any] = []  # their states, while a checkpoint is being saved
        self._is_on_every_rank = False

    @contextmanager
    def _on_every_rank(self) -> Iterator[None]:
        """Ranks may then exchange their states. A user's hook may save on the first alone."""
        outer, self._is_on_every_rank = self._is_on_every_rank, True
        yield
        self._is_on_every_rank = outer

    def before_train(self, runner: Runner) -> None:
        for hook in (hook for hook in runner.hooks if isinstance(hook, CheckpointHook)):
            if hasattr(hook, "file_backend"):
                hook.file_backend = _LaterRemoval(hook.file_backend, self._removals)
            for stage in hook.get_triggered_stages():
                setattr(hook, stage, self._on_every_rank()(getattr(hook, stage)))

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        state, record = self._state, asdict(self._state.record)
        more = dict(state.provenance.as_meta(), history=record.pop("history"), reach=state.reach)
        more["config_name"] = config_name(state.config)
        checkpoint["meta"].update(added_meta(state.network, state.config, **more))
        checkpoint.update(initial_offsets=state.initial_offsets, pruned=state.pruned)
        if "optimizer" in checkpoint:
            checkpoint.update(record=record, ranks=self._ranks)
        self._make_plain(checkpoint)

    def _make_plain(self, checkpoint: dict[str, Any]) -> None:
        hub, weights = checkpoint.pop("message_hub", None), checkpoint["state_dict"]
        # A scheduler's methods, and what cannot be stored of the log, are made anew on a resume.
        schedulers = {k: plain(checkpoint.pop(k)) for k in ["param_schedulers"] if k in checkpoint}
        dropped: list[str] = []
        content = storable(checkpoint, dropped) | schedulers
        content["state_dict"] = OrderedDict(content["state_dict"])
        content["state_dict"]._metadata = plain(getattr(weights, "_metadata", {}))
        if hub is not None:
            info = plain(hub["runtime_info"]) | {"cfg": content["meta"]["cfg"]}
            keys = dict.fromkeys(info, True)
            content["message_hub"] = dict(log_scalars={}, runtime_info=info, resumed_keys=keys)
        if new := [name for name in dropped if name not in self._reported]:
            self._reported.update(new)
            warn(f"Checkpoints hold only tensors and plain data, so {brief(new)} is left out.")
        checkpoint.clear()
        checkpoint.update(content)

    @contextmanager
    def saving(
        self, runner: Runner, folder: Any, name: str, options: Mapping[str, Any]
    ) -> Iterator[str]:
        """Around ``Runner.save_checkpoint``. Gives the name under which to write."""
        state, path = self._state, Path(folder, name)
        default = runner.iter + (not options.get("by_epoch", True))
        step = (options.get("meta") or {}).get("iter", default)
        is_together = self._is_on_every_rank or not runner.distributed
        if is_together:
            self._progress.read(runner)
        if not torch.stack([p.isfinite().all() for p in state.network.parameters()]).all():
            raise state.diverged("The weights are", step)
        self._ranks = all_gather_object(rank_state(runner, state)) if is_together else []
        if is_together and not is_main_process() and options.get("save_optimizer", True):
            share_sharded_state(runner.optim_wrapper)
        if "://" in str(folder) or not is_main_process():  # a store puts whole objects
            yield name
        else:
            with atomic_path(path) as partial:
                yield os.path.relpath(partial, folder)
        state.saved_steps[path], self._ranks = step, []
        while self._removals:
            backend, old = self._removals.pop()
            if Path(old) != path:
                backend.remove(old)

    def save_now(self, runner: Runner, step: int) -> Path:
        """Outside the hooks' schedule: after a signal, or at an early end."""
        meta, path = dict(epoch=runner.epoch, iter=step), self._state.folder / f"iter_{step}.pth"
        for hook in (hook for hook in runner.hooks if isinstance(hook, CheckpointHook)):
            if hook.save_optimizer and hook.save_param_scheduler and not hook.by_epoch:
                with self._on_every_rank():
                    hook._save_checkpoint_with_step(runner, step, meta)
                return Path(hook.last_ckpt)
        with self._on_every_rank():
            runner.save_checkpoint(runner.work_dir, path.name, meta=meta, by_epoch=False)
        if is_main_process():
            write_text(path.with_name("last_checkpoint"), str(path.absolute()))
        return path


class Interrupted(KeyboardInterrupt):
    """A signal stopped training, and the state was saved."""

    def __init__(self, signal_number: int, step: int) -> None:
        super().__init__(f"Stopped at step {step}, and saved.")
        self.signal_number = signal_number


@contextmanager
def signal_handlers_restored() -> Iterator[None]:
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, handler)


class StopHook(Hook):
    priority = "LOWEST"  # a step ends with its last hook

    def __init__(self, state: RunState, progress: ProgressHook, saving: SavingHook) -> None:
        self._state, self._progress, self._saving = state, progress, saving

    def _note(self, number: int, frame: Any) -> None:
        self._state.signal = number

    def before_train(self, runner: Runner) -> None:
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            signal.signal(signal.SIGINT, self._note)
            signal.signal(signal.SIGTERM, self._note)

    def after_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        if number := self._state.stop_signal:
            self._saving.save_now(runner, runner.iter + 1)
            raise Interrupted(number, runner.iter + 1)
        self._progress.start_clock()
