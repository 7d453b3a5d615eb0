"""Export to ONNX."""

from ._api import export_onnx
from ._standard_ops import StandardConv

__all__ = ["StandardConv", "export_onnx"]
