"""Sends a transformer's matrix products through oneDNN, on the CPUs where torch's MKL is slow."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

_MIN_TOKENS = 256  # with fewer, a loop over the heads costs more than it saves
_SCORES_AT_ONCE = 1 << 20  # of one head, so that they stay in the cache


@cache
def is_onednn_faster() -> bool:
    """MKL leaves AVX-512 unused on AMD's CPUs."""
    cpuinfo = Path("/proc/cpuinfo")
    return (
        torch.backends.cpu.get_cpu_capability() == "AVX512"
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
        and cpuinfo.exists()
        and "AuthenticAMD" in cpuinfo.read_text()
    )


def _product(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(input, weight, bias, "none", [], "")


def _are_plain(dtype: torch.dtype, *tensors: Any) -> bool:
    return all(
        type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.is_cpu
        and tensor.dtype == dtype
        and tensor.layout == torch.strided
        and tensor.numel()
        for tensor in tensors
        if tensor is not None
    )


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    # Under autocast, torch itself takes oneDNN.
    if torch.is_autocast_enabled("cpu") or not _are_plain(torch.float32, input, weight, bias):
        return None
    if min(input.dim(), weight.dim()) < 2 or input.shape[-1] != weight.shape[1]:
        return None
    return _product(input, weight.contiguous(), bias)


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    **others: Any,
) -> Tensor | None:
    dtype = torch.bfloat16 if torch.is_autocast_enabled("cpu") else torch.float32
    is_bare = attn_mask is None and not (dropout_p or is_causal or any(others.values()))
    if not (is_bare and _are_plain(dtype, query, key, value) and query.dim() == 4):
        return None
    if not (query.shape[:2] == key.shape[:2] == value.shape[:2] and key.shape[2] >= _MIN_TOKENS):
        return None
    query = query * (query.shape[3] ** -0.5 if scale is None else scale)
    output = query.new_empty(*query.shape[:3], value.shape[3])
    rows = max(1, _SCORES_AT_ONCE // key.shape[2])
    heads = (tensor.contiguous().flatten(0, 1) for tensor in (query, key, value.mT, output))
    for queries, keys, values, outputs in zip(*heads, strict=True):
        for some, target in zip(queries.split(rows), outputs.split(rows), strict=True):
            target.copy_(_product(_product(some, keys).softmax(1), values))
    return output


class _Products(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, result = kwargs or {}, None
        if func is F.linear:
            result = _linear(*args, **kwargs)
        elif func is F.scaled_dot_product_attention:
            result = _attention(*args, **kwargs)
        return func(*args, **kwargs) if result is None else result


def onednn_products(enabled: bool = True) -> AbstractContextManager[Any]:
    """Acts only without gradients, and where nothing traces or counts the operators."""
    is_watched = (
        torch.is_grad_enabled()
        or torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._len_torch_function_stack()
    )
    is_used = enabled and not is_watched and torch.backends.mkldnn.enabled and is_onednn_faster()
    return _Products() if is_used else nullcontext()
