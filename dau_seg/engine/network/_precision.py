"""The precision in which a network predicts."""

import torch

from ..._console import warn
from ...errors import InputError
from ...io import check_choice
from ...optim import cpu_has_bfloat16


def autocast_dtype(precision: str, device: torch.device) -> torch.dtype | None:
    """None for plain float32."""
    check_choice("precision", precision, ("float32", "bfloat16", "float16"))
    if device.type == "cpu" and precision == "float16":
        raise InputError("precision is 'float16', which is for a GPU. On a CPU, give 'bfloat16'.")
    if device.type == "cpu" and precision == "bfloat16" and not cpu_has_bfloat16():
        warn("This CPU has no bfloat16 instructions, so float32 is faster, and is used instead.")
        return None
    return None if precision == "float32" else getattr(torch, precision)
