"""Loads the compiled modules, which are optional."""

from importlib import import_module
from typing import Any

import torch  # noqa: F401  (first, so that the CPU kernels share its OpenMP threads)


def load_compiled(name: str) -> tuple[Any, str]:
    """The module, or None and the reason."""
    try:
        return import_module(f"dau_seg.ops.{name}"), ""
    except ImportError as error:
        return None, str(error)
