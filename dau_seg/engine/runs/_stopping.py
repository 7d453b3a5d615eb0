"""Ctrl-C and SIGTERM: the step is finished and saved, and then the run stops."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mmengine.hooks import Hook
from mmengine.runner import Runner

from ._progress import ProgressHook
from ._saving import SavingHook
from ._state import RunState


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
