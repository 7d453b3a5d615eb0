"""Offsets on whole pixels, which any runtime reads with a plain copy."""

import torch

from ._module import DAUConv2d, sampling_offset
from ._placement import Placement


@torch.no_grad()
def round_offsets(layer: DAUConv2d) -> None:
    """Move each unit to its nearest pixel, in place."""
    whole = sampling_offset(layer).round()
    centre = torch.tensor(Placement.of(layer).centre, device=whole.device)
    if layer.max_offset is not None:  # stay within the limit
        whole -= ((whole - centre).abs() > layer.max_offset) * (whole - centre).sign()
    layer.offset.copy_(whole - centre)
    if layer.reach == "learned":
        layer.offset_gain.zero_()
