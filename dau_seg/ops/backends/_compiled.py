"""Loads the compiled modules, which are optional."""

from importlib import import_module
from typing import Any

import torch  # first, so that the CPU kernels share its OpenMP threads

_REINSTALL = "pip install --force-reinstall --no-deps --no-cache-dir ."
_load_errors: dict[str, str] = {}


def how_to_build(device_type: str) -> str:
    if device_type == "cpu":
        tools = "install a C++17 compiler (GCC or Clang) and Python's headers"
    elif (torch.version.cuda or "13.").startswith("13."):
        return f"run `DAU_SEG_CUDA=13 {_REINSTALL}` in dau-seg's source, which fetches nvcc"
    else:  # NVIDIA's wheels of earlier versions have no nvcc
        tools = f"put the nvcc of CUDA {torch.version.cuda} on PATH"
    return f"{tools}, and run `{_REINSTALL}` in dau-seg's source"


def load_compiled(device_type: str) -> Any:
    """The module, or None."""
    try:
        return import_module(f"dau_seg.ops._{device_type}")
    except ImportError as error:
        _load_errors[device_type] = str(error)
        return None


def why_missing(device_type: str) -> str:
    cause = _load_errors.get(device_type, "not loaded")
    return (
        f"the compiled {device_type.upper()} kernels are missing ({cause}). "
        f"To get them, {how_to_build(device_type)}"
    )
