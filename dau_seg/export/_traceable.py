"""Stand-ins, during a trace, for the operations that ONNX cannot follow to other image sizes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from mmseg.models.utils import Upsample
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from ..ops.internal import replace_module


def _averaging(length: Any, cells: int) -> Tensor:
    """``[cells, length]``: the matrix that pools a line as ``adaptive_avg_pool1d`` does."""
    pixel, cell = torch.arange(length), torch.arange(cells)[:, None]
    inside = ((pixel + 1) * cells > cell * length) & (pixel * cells < (cell + 1) * length)
    return inside.float() / inside.float().sum(1, keepdim=True)


def _adaptive_average(input: Tensor, output_size: Any) -> Tensor:
    rows, columns = output_size if isinstance(output_size, list | tuple) else [output_size] * 2
    if rows == columns == 1:
        return input.mean((-2, -1), keepdim=True)
    input = input if columns is None else input @ _averaging(input.shape[-1], columns).T
    return input if rows is None else _averaging(input.shape[-2], rows) @ input


class _Replacing(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Under any such mode, attention also leaves its fused path, which ONNX lacks.
        return (_adaptive_average if func is F.adaptive_avg_pool2d else func)(*args, **kwargs or {})


def make_traceable(model: nn.Module) -> None:
    """In place. mmseg's ``Upsample`` would freeze the sizes that it met."""
    for module in list(model.modules()):
        factor = getattr(module, "scale_factor", None)
        if type(module) is Upsample and not module.size and factor == int(factor or 0):
            resize: Any = dict(mode=module.mode, align_corners=module.align_corners)
            replace_module(model, module, nn.Upsample(scale_factor=factor, **resize))


@contextmanager
def tracing() -> Iterator[None]:
    with _Replacing():
        yield
