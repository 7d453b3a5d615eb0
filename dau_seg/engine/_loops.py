"""mmengine's loops, made exactly resumable and safe to interrupt."""

import math
import signal
import statistics
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from mmengine.dist import all_reduce, broadcast
from mmengine.runner import IterBasedTrainLoop, TestLoop, ValLoop

from .._console import Progress, say, score
from ..errors import InputError
from ._checkpoint import saved_steps
from ._data import (
    SeededDataset,
    SeededSampler,
    derive_seed,
    leave_signals_to_parent,
    seed_generators,
)
from ._metrics import headline

_HISTORY_POINTS = 200


class Interrupted(Exception):
    """A signal stopped training, and the state was saved."""

    def __init__(self, signal_number: int, step: int) -> None:
        super().__init__(f"Stopped at step {step}, and saved.")
        self.signal_number = signal_number


def diverged(runner: Any, what: str, step: int) -> InputError:
    saved = saved_steps(runner.folder)
    kept = f"The last good checkpoint is {saved[-1]}." if saved else "No checkpoint was saved."
    return InputError(f"{what} no longer finite at step {step}. {kept} Lower the learning rate.")


class TrainLoop(IterBasedTrainLoop):
    """All randomness comes from the seed and the step number, so no generator state is saved."""

    def __init__(self, runner: Any, dataloader: Mapping[str, Any], **settings: Any) -> None:
        loader = dict(dataloader)
        shuffle = (loader.get("sampler") or {}).get("shuffle", True)
        loader.update(
            dataset=SeededDataset(loader["dataset"]),
            sampler=dict(type=SeededSampler, shuffle=shuffle),
            worker_init_fn=dict(type=leave_signals_to_parent),
            persistent_workers=False,
        )
        super().__init__(runner, loader, **settings)
        del self.dataloader_iterator  # `run` makes its own, and this one may have started workers
        self._signal = 0
        self.metrics: dict[str, Any] = {}

    @contextmanager
    def _deferring_signals(self) -> Iterator[None]:
        def note(number: int, frame: Any) -> None:
            self._signal = number

        # Only the main thread may set handlers.
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        usual = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler)

    def run(self) -> Any:
        runner = self.runner
        runner.call_hook("before_train")
        runner.call_hook("before_train_epoch")
        self.dataloader.sampler.start = self._iter * self.dataloader.batch_size
        self._progress = Progress("train", self._max_iters, self._iter)
        self._recent: list[tuple[float, float]] = []
        with self._deferring_signals():
            batches = iter(self.dataloader)
            try:
                self._validate_if_due()  # a kill may have come between a save and its validation
                while self._iter < self._max_iters and not self.stop_training:
                    self._step(batches)
                    self._validate_if_due()
            finally:
                self._progress.clear()
                # The workers ignore SIGTERM, so they must be asked to leave.
                getattr(batches, "_shutdown_workers", lambda: None)()
        runner.call_hook("after_train_epoch")
        runner.call_hook("after_train")
        return runner.model

    def _step(self, batches: Iterator[Any]) -> None:
        runner, start = self.runner, time.perf_counter()
        runner.model.train()
        batch = next(batches)
        seed = derive_seed("step", runner.seed, runner.rank, self._iter)
        seed_generators(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed(seed)
        runner.call_hook("before_train_iter", batch_idx=self._iter, data_batch=batch)
        outputs = runner.model.train_step(batch, optim_wrapper=runner.optim_wrapper)

        # Every rank must stop at the same step.
        shared = torch.zeros(1 + runner.world_size)
        shared[0], shared[1 + runner.rank] = float(outputs["loss"].detach()), self._signal
        all_reduce(shared)
        loss, stop_signal = float(shared[0]) / runner.world_size, int(shared[1:].max())
        if not math.isfinite(loss):
            raise diverged(runner, "The loss is", self._iter + 1)
        self._record(loss, time.perf_counter() - start)
        runner.call_hook(
            "after_train_iter", batch_idx=self._iter, data_batch=batch, outputs=outputs
        )
        if stop_signal:
            runner.checkpoint_hook.save(runner)
            raise Interrupted(stop_signal, self._iter + 1)
        self._iter += 1
        self._decide_current_val_interval()

    def _record(self, loss: float, seconds: float) -> None:
        step, history = self._iter + 1, self.runner.history
        self._recent.append((loss, seconds))
        if step % max(1, self._max_iters // _HISTORY_POINTS) == 0 or step == self._max_iters:
            losses, times = zip(*self._recent, strict=True)
            history["loss"].append([step, statistics.fmean(losses)])
            history["seconds"].append([step, statistics.median(times)])
            self._recent.clear()
        shown = history["loss"][-1][1] if history["loss"] else loss
        self._progress.advance(f"loss {shown:.3f}  {seconds:.2f} s/step")

    def _validate_if_due(self) -> None:
        runner, step = self.runner, self._iter
        done = dict(runner.history["score"])
        is_last = step >= self._max_iters or self.stop_training
        is_due = (
            step >= max(1, self.val_begin) and step % self.val_interval == 0 and step not in done
        )
        if runner.val_loop is None or not (is_last or is_due):
            return
        self._progress.clear()
        for buffer in runner.network.buffers():
            broadcast(buffer)  # score the batch-norm statistics that the checkpoint holds
        self.metrics = runner.val_loop.run()
        name, value = headline(self.metrics)
        if step not in done:
            runner.history["score"].append([step, value])
        if not is_last:
            say(f"step {step}: {name} {score(value)}")


def _equal_sized(batch: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """mmseg stacks a test batch, and padding would change the scores: split a mixed one."""
    images = batch["inputs"]
    if len({image.shape for image in images if isinstance(image, torch.Tensor)}) < 2:
        yield batch
    else:
        yield from ({key: batch[key][i : i + 1] for key in batch} for i in range(len(images)))


class _Evaluation:
    dataloader: Any

    def run_iter(self, index: int, batch: dict[str, Any]) -> None:
        if index == 0:
            self._progress = Progress("score", len(self.dataloader))
        for part in _equal_sized(batch):
            super().run_iter(index, part)  # type: ignore[misc]
        self._progress.advance()
        if index + 1 == len(self.dataloader):
            self._progress.clear()


class ValidationLoop(_Evaluation, ValLoop):
    pass


class ScoringLoop(_Evaluation, TestLoop):
    pass
