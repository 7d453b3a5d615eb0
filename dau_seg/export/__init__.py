"""Export to ONNX."""

from ._checkpoint import export_checkpoint
from ._onnx import export_onnx
from ._standard_ops import StandardConv

__all__ = ["StandardConv", "export_checkpoint", "export_onnx"]
