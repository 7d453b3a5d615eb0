"""Chooses the backend for a tensor. Each has ``forward``, ``input_grad`` and ``parameter_grad``."""

import warnings
from functools import cache
from types import ModuleType

import torch

from . import _native_cpu, _portable

BACKENDS = ("auto", "native", "portable")
_NATIVE = {"cpu": _native_cpu}
_HOW_TO_BUILD = {
    "cpu": "install a C++17 compiler (GCC or Clang) and Python's headers",
    "cuda": "put a CUDA toolkit's nvcc on PATH",
}


def available_backends(device: torch.device | str = "cpu") -> list[str]:
    """The backends that this installation has for ``device``, fastest first."""
    native = _NATIVE.get(torch.device(device).type)
    return ["native", "portable"] if native and native.library else ["portable"]


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def choose(backend: str, device: torch.device, dtype: torch.dtype) -> ModuleType:
    if backend == "portable":
        return _portable
    native = _NATIVE.get(device.type)
    if native is None or dtype == torch.float64:
        if backend == "native":
            raise ValueError(
                f"backend='native' has no kernels for {dtype} on {device.type}. Use backend='auto'."
            )
        return _portable
    if native.library is None:
        problem = (
            f"dau-seg's native {device.type.upper()} kernels are missing ({native.load_error}). "
            f"To get them, {_HOW_TO_BUILD[device.type]}, then reinstall dau-seg with "
            "`pip install --force-reinstall --no-deps --no-cache-dir`."
        )
        if backend == "native":
            raise RuntimeError(problem)
        _warn_once(f"Using the portable backend, which is the slow one: {problem}")
        return _portable
    return native
