"""Chooses the backend for a tensor. Each has ``forward`` and ``backward``."""

import warnings
from functools import cache
from types import ModuleType

import torch

from . import _cuda_autotune, _native_cpu, _native_cuda, _portable
from ._geometry import Call
from ._self_check import self_check

BACKENDS = ("auto", "native", "portable")
_NATIVE = {"cpu": _native_cpu, "cuda": _native_cuda}
_REINSTALL = "pip install --force-reinstall --no-deps --no-cache-dir ."


def _how_to_build(device_type: str) -> str:
    if device_type == "cpu":
        tools = "install a C++17 compiler (GCC or Clang) and Python's headers"
    elif (torch.version.cuda or "13.").startswith("13."):
        return f"run `DAU_SEG_CUDA=13 {_REINSTALL}` in dau-seg's source, which fetches nvcc"
    else:  # NVIDIA's wheels of earlier versions have no nvcc
        tools = f"put the nvcc of CUDA {torch.version.cuda} on PATH"
    return f"{tools}, and run `{_REINSTALL}` in dau-seg's source"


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
            f"To get them, {_how_to_build(device.type)}."
        )
        if backend == "native":
            raise RuntimeError(problem)
        _warn_once(f"Using the portable backend, which is the slow one: {problem}")
        return _portable
    if backend == "auto" and native is _native_cuda and (fault := self_check(native, device)):
        _warn_once(f"Using the portable backend on {device}, which is the slow one: {fault}")
        return _portable
    return native


def kernels_for(backend: str, input: torch.Tensor, call: Call) -> ModuleType:
    kernels = choose(backend, input.device, input.dtype)
    has_rival = backend == "auto" and kernels is _native_cuda and not call.is_sampled
    return (
        _cuda_autotune if has_rival and input.is_cuda and _cuda_autotune.is_allowed() else kernels
    )


def describe() -> str:
    """What was built, and what ``backend="auto"`` uses."""
    lines = [f"torch {torch.__version__}"]
    if cpu := _native_cpu.library:
        threads = torch.get_num_threads() if cpu.threaded else "no OpenMP, so 1"
        sets = ", ".join(cpu.instruction_sets())
        lines += [
            f"cpu:  native, using {_native_cpu.instruction_set()} (of {sets}), {threads} threads"
        ]
    else:
        lines += [f"cpu:  portable, the slow one; for native kernels, {_how_to_build('cpu')}"]
    cuda = _native_cuda.library
    built = f"built for {cuda.architectures}" if cuda else f"not built ({_how_to_build('cuda')})"
    state = "torch sees no GPU"
    if torch.cuda.is_available():
        chosen = choose("auto", torch.device("cuda", 0), torch.float32)
        state = (
            f"{torch.cuda.get_device_name()} uses {'portable' if chosen is _portable else 'native'}"
        )
    return "\n".join([*lines, f"cuda: {built}; {state}"])
