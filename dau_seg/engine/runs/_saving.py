"""What is added to mmengine's saving: only plain data, only whole files, and nothing lost."""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mmengine.dist import is_main_process
from mmengine.hooks import CheckpointHook, Hook

from ..._console import warn
from ...errors import some
from ...io import atomic_path, write_text
from ..weights import plain, storable

if TYPE_CHECKING:
    from ._runner import Runner


class _LaterRemoval:
    """A hook's file backend. The hook deletes an old checkpoint before it writes the new one."""

    def __init__(self, backend: Any, due: list[tuple[Any, str]]) -> None:
        self._backend, self._due = backend, due

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__["_backend"], name)

    def remove(self, path: str) -> None:
        self._due.append((self._backend, path))


class SavedFiles(Hook):
    """Keeps track of a run's checkpoints, and deletes one only once its successor is whole."""

    priority = "LOWEST"

    def __init__(self) -> None:
        self.steps: dict[Path, int] = {}
        self._due: list[tuple[Any, str]] = []
        self._reported: set[str] = set()

    def before_train(self, runner: Runner) -> None:
        for hook in runner.hooks:
            if isinstance(hook, CheckpointHook) and hasattr(hook, "file_backend"):
                hook.file_backend = _LaterRemoval(hook.file_backend, self._due)

    def make_plain(self, checkpoint: dict[str, Any]) -> None:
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
            warn(f"Checkpoints hold only tensors and plain data, so {some(new)} is left out.")
        checkpoint.clear()
        checkpoint.update(content)

    @contextmanager
    def writing(self, folder: Any, name: str, step: int) -> Iterator[str]:
        """Gives the name under which to write."""
        path = Path(folder, name)
        if "://" in str(folder) or not is_main_process():  # a store puts whole objects
            yield name
        else:
            for leftover in path.parent.glob(".*.pth.*.partial"):  # of a kill during a save
                leftover.unlink()
            with atomic_path(path) as partial:
                yield os.path.relpath(partial, folder)
        self.steps[path] = step
        while self._due:
            backend, old = self._due.pop()
            if Path(old) != path:
                backend.remove(old)

    def of_step(self, step: int) -> Path | None:
        paths = [path for path, own in self.steps.items() if own == step and path.is_file()]
        return min(paths, key=lambda path: path.name.startswith("best_"), default=None)

    def newest(self) -> Path | None:
        return next(
            filter(None, map(self.of_step, sorted(self.steps.values(), reverse=True))), None
        )


def save_now(runner: Runner, step: int) -> Path:
    """Outside the hooks' schedule: after a signal, or at an early end."""
    meta = dict(epoch=runner.epoch, iter=step)
    for hook in runner.hooks:
        is_whole = isinstance(hook, CheckpointHook) and hook.save_optimizer
        if is_whole and hook.save_param_scheduler and not hook.by_epoch:
            with runner.saving_together():
                hook._save_checkpoint_with_step(runner, step, meta)
            return Path(hook.last_ckpt)
    path = runner.folder / f"iter_{step}.pth"
    with runner.saving_together():
        runner.save_checkpoint(runner.work_dir, path.name, meta=meta, by_epoch=False)
    if is_main_process():
        write_text(runner.folder / "last_checkpoint", str(path.absolute()))
    return path
