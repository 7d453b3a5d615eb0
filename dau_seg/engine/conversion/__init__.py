"""A checkpoint's network in another form: with DAU layers, or as ONNX. For dau-seg's own use."""

from ._at_start import convert_at_start
from ._files import convert_checkpoint, export_checkpoint

__all__ = ["convert_at_start", "convert_checkpoint", "export_checkpoint"]
