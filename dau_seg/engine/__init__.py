"""Training, testing and prediction. Importing registers all that our configs name."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .. import datasets, models  # noqa: F401
from . import _moved_modules, runs  # noqa: F401
from .network import load_model

if TYPE_CHECKING:
    from ..inference import predict, predict_files

__all__ = ["load_model", "predict", "predict_files"]


def __getattr__(name: str) -> Any:
    if name in ("predict", "predict_files"):  # their package builds on this one
        return getattr(import_module("..inference", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
