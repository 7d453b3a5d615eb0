"""Learned reach: units start within a pixel, and each has a learned factor on its offset.

An optimiser moves an offset by a fraction of a pixel a step. It moves the factor's logarithm
likewise, so a unit travels in proportion to its distance.
"""

import math

import torch
from torch import Tensor

REACHES = ("fixed", "learned")
MAX_LEARNED_OFFSET = 32.0  # pixels, unless the layer is given a max_offset
_MAX_GAIN = 8.0  # keeps exp() finite in float16
_CENTRE_RADIUS = 0.1


def scale_offset(offset: Tensor, gain: Tensor) -> Tensor:
    wide = torch.promote_types(offset.dtype, torch.float32)
    return offset.to(wide) * gain.to(wide).clamp(-_MAX_GAIN, _MAX_GAIN).exp()


@torch.no_grad()
def start_within_a_pixel(offset: Tensor) -> None:
    """One unit near the centre, and the others evenly around it, turned at random."""
    units = offset.shape[2]
    index = torch.arange(units, device=offset.device)
    turns = torch.rand(*offset.shape[:2], 1, device=offset.device) + index / max(1, units - 1)
    radius = torch.where((index == 0) & (units > 1), _CENTRE_RADIUS, 1.0)
    angle = 2 * math.pi * turns
    offset.copy_(torch.stack([angle.sin() * radius, angle.cos() * radius], -1))
