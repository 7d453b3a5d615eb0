"""Export to ONNX."""

from ._api import export_onnx

__all__ = ["export_onnx"]
