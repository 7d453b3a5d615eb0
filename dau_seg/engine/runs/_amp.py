"""Mixed precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from mmengine.optim import AmpOptimWrapper, OptimWrapper
from mmseg.registry import OPTIM_WRAPPERS
from torch import nn

from ...optim import has_bfloat16
from ..configs import AMP_WRAPPER, STORED_AMP_WRAPPER


@OPTIM_WRAPPERS.register_module([AMP_WRAPPER, STORED_AMP_WRAPPER])
class AutocastOptimWrapper(AmpOptimWrapper):
    """bfloat16 without loss scaling. Only a GPU that lacks it gets float16, with a scaler."""

    def __init__(self, **kwargs: Any) -> None:
        OptimWrapper.__init__(self, **kwargs)  # AmpOptimWrapper's would refuse a CPU
        self._device = device = self.optimizer.param_groups[0]["params"][0].device
        is_scaled = device.type != "cpu" and not has_bfloat16(device)
        self.cast_dtype = torch.float16 if is_scaled else torch.bfloat16
        self.loss_scaler = torch.amp.GradScaler(device.type, enabled=is_scaled)
        self._scale_update_param = None

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        autocast = torch.autocast(self._device.type, self.cast_dtype)
        with OptimWrapper.optim_context(self, model), autocast:
            yield

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict.get("loss_scaler", True):  # saved on a device that needs none
            del state_dict["loss_scaler"]
        super().load_state_dict(state_dict)
