"""Mixed precision."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from mmengine.config import Config
from mmengine.optim import OptimWrapper
from mmseg.registry import OPTIM_WRAPPERS
from torch import nn

from ..._console import warn
from ..._entries import type_name
from ...errors import InputError


@OPTIM_WRAPPERS.register_module()
class CpuAmpOptimWrapper(OptimWrapper):
    """bfloat16 autocast on a CPU, which ``AmpOptimWrapper`` refuses. It needs no loss scaling."""

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        with super().optim_context(model), torch.autocast("cpu", torch.bfloat16):
            yield


def use_amp(cfg: Config) -> None:
    kind = type_name(cfg.optim_wrapper) or "OptimWrapper"
    if kind not in ("OptimWrapper", "AmpOptimWrapper", "CpuAmpOptimWrapper"):
        raise InputError(
            f"--amp cannot replace optim_wrapper.type={kind!r}. Leave one of them out."
        )
    cfg.optim_wrapper.type = (
        "AmpOptimWrapper" if torch.cuda.is_available() else "CpuAmpOptimWrapper"
    )
    if not torch.cuda.is_available():
        for key in {"loss_scale", "dtype"} & set(cfg.optim_wrapper):
            warn(
                f"On a CPU, --amp is bfloat16 without scaling, so optim_wrapper.{key} is not used."
            )
            del cfg.optim_wrapper[key]
