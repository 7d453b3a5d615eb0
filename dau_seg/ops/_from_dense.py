"""Initialises a layer from a dense kernel, without any images."""

import math
from typing import Any

import torch
from torch import Tensor

from ._placement import Placement

_RADIUS = 0.95  # of the units' places, over the taps': off whole pixels, where slopes are one-sided
_CORRELATION_LENGTH = 3.0  # of a feature map, in taps


def tap_offsets(conv: Any) -> Tensor:
    """``[taps, 2]``: where a kernel's taps lie, from its centre and in reading order."""
    axes = zip(conv.kernel_size, conv.dilation, Placement.of(conv).extent, strict=True)
    return torch.cartesian_prod(
        *(torch.arange(n, device="cpu") * step - extent / 2 for n, step, extent in axes)
    )


def _places(layer: Any, kernels: Tensor, taps: Tensor) -> Tensor:
    """A filter's own units go to its strongest taps, and shared ones around the centre."""
    if len(layer.offset) == len(kernels) and layer.units <= len(taps):
        return taps[kernels.abs().topk(layer.units).indices]
    has_centre, index = layer.units not in (2, 3, 4), torch.arange(layer.units).to(taps)
    angle = 2 * math.pi * (index / max(1, layer.units - has_centre) + 1 / 8)
    radius = (index >= has_centre)[:, None] * taps.amax(0)
    return radius * torch.stack([angle.sin(), angle.cos()], 1)  # four blend all of a 3x3's taps


def weights_for_offsets(layer: Any, weight: Tensor) -> Tensor:
    """The closest to a dense kernel, for inputs whose correlation falls off with distance alone."""
    taps, scale = tap_offsets(layer).to(layer.offset), layer.offset.new_tensor(layer.dilation)
    units, taps = (places / scale / _CORRELATION_LENGTH for places in (layer.offset, taps))
    among_units = (-torch.cdist(units, units)).exp() + 1e-2 * torch.eye(layer.units).to(units)
    shares = torch.linalg.solve(among_units, (-torch.cdist(units, taps[None, None])).exp())
    kernels = weight.flatten(2).to(taps).unflatten(0, (len(units), -1))
    return torch.einsum("gckt,gfct->gfck", shares, kernels).flatten(0, 1)


@torch.no_grad()
def initialise_from_dense(layer: Any, weight: Tensor) -> None:
    """Copy the weights if there is a unit for each tap and no blur, and otherwise fit them."""
    taps, limit = tap_offsets(layer).to(layer.offset), layer.max_offset or math.inf
    if layer.reach == "learned":
        layer.offset_gain.zero_()
    if layer.units == len(taps) and not layer.sigma and taps.max() <= limit:
        layer.offset.copy_(taps)
        layer.weight.copy_(weight.flatten(2))
    else:
        layer.offset.copy_(_RADIUS * _places(layer, weight.flatten(2), taps)).clamp_(-limit, limit)
        layer.weight.copy_(weights_for_offsets(layer, weight))
