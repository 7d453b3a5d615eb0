"""Displaced aggregation units for PyTorch, MMCV and mmsegmentation.

Each name is imported when it is first used. ``DAUConv2d``, ``swap``, ``to_dau`` and
``parameter_groups`` work on any torch module, and import no mmseg.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .convert import to_dau
    from .engine import evaluate, train
    from .export import export_onnx
    from .inference import Segmenter
    from .ops import AutoDAU, DAUConv2d, parameter_groups, swap

_HOMES = {
    **dict.fromkeys(["AutoDAU", "DAUConv2d", "parameter_groups", "swap"], ".ops"),
    "to_dau": ".convert",
    "Segmenter": ".inference",
    "export_onnx": ".export",
    "train": ".engine",
    "evaluate": ".engine",
}
__all__ = [
    "AutoDAU",
    "DAUConv2d",
    "Segmenter",
    "evaluate",
    "export_onnx",
    "parameter_groups",
    "swap",
    "to_dau",
    "train",
]
__version__ = version("dau-seg")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
