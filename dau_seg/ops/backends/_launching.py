"""Imports and launches the Triton kernels, and sets up cuBLAS for the products between them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..._device import allow_deterministic_products
from ._geometry import UNCHANGED, blur_taps

_precision_lock = threading.RLock()


@cache
def kernels(name: str = "sampling") -> Any:
    """Imported at first use, since Triton comes only with torch's builds for GPUs."""
    return import_module(f"dau_seg.ops.backends._{name}_kernels")


@cache
def missing() -> str:
    try:
        import triton.language
    except ImportError as error:
        return f"Triton cannot be imported ({error}). It comes with torch's Linux builds for GPUs"
    if not hasattr(triton.language, "tuple"):
        return f"Triton {triton.__version__} is too old for the kernels. Install torch 2.7 or later"
    return ""


class Launch:
    """A kernel with its grid and its numbers. Calling it supplies the tensors, which come first.

    Triton works out at every call which compiled kernel the arguments need, and that takes longer
    than the launch. Here only the tensors can change, so it is asked once for each kind of them.
    """

    def __init__(self, kernel: Any, grid: tuple[int, ...], warps: int = 4, **numbers: Any) -> None:
        self.kernel, self.grid, self._warps = kernel, (*grid, 1, 1)[:3], warps
        self._numbers = [numbers[name] for name in kernel.arg_names[-len(numbers) :]]
        self._compiled: dict[tuple[Any, ...], Callable[..., None]] = {}

    def __call__(self, *tensors: Tensor | None) -> None:
        kinds = tuple([None if t is None else (t.dtype, t.data_ptr() % 16) for t in tensors])
        if kinds in self._compiled:
            self._compiled[kinds](*tensors, *self._numbers)
            return
        compiled = self.kernel[self.grid](*tensors, *self._numbers, num_warps=self._warps)
        if compiled is not None:  # the interpreter compiles nothing
            self._compiled[kinds] = compiled[self.grid]


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def gaussian_arguments(sigma: float) -> dict[str, Any]:
    taps = blur_taps(sigma)
    return dict(sigma=sigma or 1.0, centre_tap=max(taps), radius=len(taps) // 2)


def has_precisions() -> bool:
    """From torch 2.9 on. Once ``fp32_precision`` has been set, reading ``allow_tf32`` raises."""
    return hasattr(torch.backends.cudnn, "conv")


@contextmanager
def _tf32_products() -> Iterator[None]:
    matmul = torch.backends.cuda.matmul
    name, on, unset = (
        ("fp32_precision", "tf32", "none") if has_precisions() else ("allow_tf32", True, False)
    )
    with _precision_lock:  # the setting is the whole process's
        before = getattr(matmul, name)
        if before == on:
            yield
            return
        setattr(matmul, name, on)
        try:
            yield
        finally:
            setattr(matmul, name, unset)  # a value that was inherited must be so again
            if getattr(matmul, name) != before:
                setattr(matmul, name, before)


def precision_of_convs(dtype: torch.dtype) -> AbstractContextManager[None]:
    """Around the matrix products. By default torch lets a conv use TF32, and a product not."""
    if torch.are_deterministic_algorithms_enabled():
        allow_deterministic_products()
    if dtype != torch.float32:
        return UNCHANGED
    cudnn: Any = torch.backends.cudnn
    uses_tf32 = cudnn.conv.fp32_precision == "tf32" if has_precisions() else cudnn.allow_tf32
    return _tf32_products() if uses_tf32 else UNCHANGED
