"""Stand-ins, during a trace, for the operations that ONNX cannot follow to other image sizes."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from mmseg.models.utils import Upsample
from mmseg.models.utils.embed import AdaptivePadding
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from ..convert import replace_module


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


def _attention(*args: Any, **kwargs: Any) -> Any:
    """torch's own would freeze the number of keys."""
    given = _ATTENTION.bind(*args, **kwargs).arguments
    rare = "bias_k", "key_padding_mask", "attn_mask", "q_proj_weight", "static_k"
    if (
        given["query"].dim() != 3
        or given["add_zero_attn"]
        or any(given.get(key) is not None for key in rare)
    ):
        return F.multi_head_attention_forward(*args, **kwargs)
    weights, bias = given["in_proj_weight"].chunk(3), given["in_proj_bias"]
    width, heads = given["embed_dim_to_check"], given["num_heads"]

    def by_head(name: str, index: int) -> Tensor:
        projected = F.linear(
            given[name].transpose(0, 1),
            weights[index],
            None if bias is None else bias.chunk(3)[index],
        )
        return projected.reshape(projected.shape[0], -1, heads, width // heads).transpose(1, 2)

    query, key, value = (by_head(name, i) for i, name in enumerate(("query", "key", "value")))
    shares = (query * (width // heads) ** -0.5 @ key.transpose(2, 3)).softmax(-1)
    mixed = (shares @ value).transpose(1, 2).reshape(query.shape[0], -1, width)
    output = F.linear(mixed, given["out_proj_weight"], given["out_proj_bias"]).transpose(0, 1)
    return output, shares.mean(1) if given.get("average_attn_weights", True) else shares


_ATTENTION = inspect.signature(F.multi_head_attention_forward)
_STAND_INS: dict[Any, Any] = {
    F.adaptive_avg_pool2d: _adaptive_average,
    F.multi_head_attention_forward: _attention,
}


class _Replacing(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Under any such mode, attention also leaves its fused path, which ONNX lacks.
        return _STAND_INS.get(func, func)(*args, **kwargs or {})


class _PatchPadding(AdaptivePadding):
    """Without ``math.ceil``, which a trace cannot follow."""

    def get_pad_shape(self, input_shape: Any) -> tuple[Any, ...]:
        axes = zip(input_shape, self.kernel_size, self.stride, self.dilation, strict=True)
        missing = (
            ((side + stride - 1) // stride - 1) * stride + (kernel - 1) * dilation + 1 - side
            for side, kernel, stride, dilation in axes
        )
        return tuple((pixels + abs(pixels)) // 2 for pixels in missing)

    def forward(self, x: Tensor) -> Tensor:
        rows, columns = self.get_pad_shape(x.shape[-2:])
        top, left = (rows // 2, columns // 2) if self.padding == "same" else (0, 0)
        return F.pad(x, [left, columns - left, top, rows - top])


def make_traceable(model: nn.Module) -> None:
    """In place. mmseg's ``Upsample`` and ``AdaptivePadding`` would freeze the sizes they met."""
    for module in list(model.modules()):
        if type(module) is AdaptivePadding:
            geometry = module.kernel_size, module.stride, module.dilation, module.padding
            replace_module(model, module, _PatchPadding(*geometry))
        factor = getattr(module, "scale_factor", None)
        if type(module) is Upsample and not module.size and factor == int(factor or 0):
            resize: Any = dict(mode=module.mode, align_corners=module.align_corners)
            replace_module(model, module, nn.Upsample(scale_factor=factor, **resize))


@contextmanager
def tracing() -> Iterator[None]:
    with _Replacing():
        yield
