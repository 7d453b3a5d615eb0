"""Displaced aggregation units for PyTorch, MMCV and mmsegmentation.

Each name is imported when it is first used. The layers, ``swap``, ``to_dau``, ``load_swapped`` and
``parameter_groups`` work on any torch module, and import no mmseg.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ._global_hooks import apply_when_imported

if TYPE_CHECKING:
    from .convert import load_swapped, swap, to_dau
    from .engine import evaluate, train
    from .export import export_onnx
    from .inference import Segmenter
    from .ops import AutoDAU, DAUConv2d
    from .optim import parameter_groups

_HOMES = {
    **dict.fromkeys(["AutoDAU", "DAUConv2d"], ".ops"),
    **dict.fromkeys(["load_swapped", "swap", "to_dau"], ".convert"),
    "parameter_groups": ".optim",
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
    "load_swapped",
    "parameter_groups",
    "swap",
    "to_dau",
    "train",
]
__version__ = version("dau-seg")
apply_when_imported()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
