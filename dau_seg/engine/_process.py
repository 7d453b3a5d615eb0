"""Process-wide setup: the process group, the allocator, and cuDNN's search."""

import ctypes
import gc
import multiprocessing
import os
import platform
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from mmengine.config import Config
from mmengine.dist import init_dist, is_distributed
from mmengine.hooks import Hook
from mmengine.runner import Runner

from .._console import say
from .._device import Device, allow_deterministic_products, choose_device
from ..errors import InputError
from ._saving import Interrupted
from ._state import RunState

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _start_process_group(cfg: Config, device: torch.device) -> bool:
    """Start the process group, if needed. mmengine's ``init_dist`` takes a GPU for granted."""
    launcher = cfg.launcher
    if launcher == "none" and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise InputError("Several processes would write the same files. Add --launcher pytorch.")
    if launcher == "none" or is_distributed():
        return False
    if launcher == "pytorch" and "RANK" not in os.environ:
        raise InputError("--launcher pytorch needs torchrun: `torchrun --nproc-per-node 2 ...`.")
    settings = cfg.get("env_cfg", {}).get("dist_cfg", {})
    if device.type != "cpu":
        init_dist(launcher, **settings)
    elif launcher == "pytorch":
        timeout = settings.get("timeout")
        torch.distributed.init_process_group("gloo", timeout=timeout and timedelta(seconds=timeout))
    else:
        raise InputError(f"--launcher {launcher} needs GPUs. On CPUs use torchrun and `pytorch`.")
    return True


@contextmanager
def process_group(cfg: Config, name: Device = None) -> Iterator[torch.device]:
    """Gives this process's device.

    A rank that fails exits at once: leaving the group would wait for those that go on.
    """
    if (cfg.get("randomness") or {}).get("deterministic"):
        allow_deterministic_products()
    device = choose_device(name)
    if cfg.launcher != "none" and name and torch.device(name).index is not None:
        raise InputError(f"--device {name} would put every process on it. Give {device.type}.")
    if not _start_process_group(cfg, device):
        with torch.cuda.device(device.index if device.type == "cuda" else -1):
            yield device
        return
    interrupted = None
    try:
        yield choose_device(name)  # Slurm's and MPI's local rank is known only now
    except Interrupted as stop:  # on every rank at once
        interrupted = stop.with_traceback(None)  # whose frames hold the runner
    except BaseException as error:
        is_input = isinstance(error, InputError)
        say(f"error: {error}" if is_input else traceback.format_exc(), error=True)
        sys.stdout.flush()
        for worker in multiprocessing.active_children():
            worker.kill()
        os._exit(2 if is_input else 1)
    # The runner's cycles would keep the group alive, and with it gloo's threads. One that frees
    # a tensor while Python shuts down aborts the process.
    gc.collect()
    torch.distributed.destroy_process_group()
    if interrupted:
        raise interrupted


def keep_freed_memory() -> None:
    """Stop glibc from handing each step's tensors back to the system and faulting them in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 256 << 20)
        mallopt(_M_TRIM_THRESHOLD, 1 << 30)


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
