"""cuDNN's search for its fastest kernels."""

from typing import Any

import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner

from ._state import RunState


class CudnnBenchmarkHook(Hook):
    """Turns it on for training steps, while their images have one size: each costs a search."""

    def __init__(self, state: RunState) -> None:
        self._sizes: set[tuple[int, ...]] = set()
        self._padded = getattr(state.network.data_preprocessor, "size", None) or (0, 0)

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None) -> None:
        self._before = torch.backends.cudnn.benchmark
        if len(self._sizes) < 2 and isinstance(data_batch, dict):
            images = data_batch.get("inputs", ())
            self._sizes |= {tuple(map(max, image.shape[-2:], self._padded)) for image in images}
        is_useful = len(self._sizes) == 1 and not torch.backends.cudnn.deterministic
        torch.backends.cudnn.benchmark = self._before or is_useful

    def after_train_iter(self, runner: Runner, batch_idx: int, **unused: Any) -> None:
        torch.backends.cudnn.benchmark = self._before
