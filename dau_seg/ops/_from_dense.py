"""Carries a dense kernel over to a few units, without any images."""

from typing import Any

import torch
from torch import Tensor

from ._module import DAUConv2d
from ._placement import Placement, start_within_a_pixel

_RADIUS = 0.95  # of the ring of units, over the kernel's reach
_CORRELATION_LENGTH = 3.0  # of a feature map, in taps


def tap_offsets(conv: Any) -> Tensor:
    """``[taps, 2]``: where a kernel's taps lie, from its centre and in reading order."""
    axes = zip(conv.kernel_size, conv.dilation, Placement.of(conv).extent, strict=True)
    return torch.cartesian_prod(
        *(torch.arange(n, device="cpu") * step - extent / 2 for n, step, extent in axes)
    )


def _spread_units(layer: DAUConv2d) -> None:
    ring = torch.empty(layer.offset.shape)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        start_within_a_pixel(ring)
    layer.offset.copy_(ring * _RADIUS * tap_offsets(layer).amax(0))
    if layer.max_offset:
        layer.offset.clamp_(-layer.max_offset, layer.max_offset)
    if layer.reach == "learned":
        layer.offset_gain.zero_()


@torch.no_grad()
def start_from_weights(
    layer: DAUConv2d, weight: Tensor, bias: Tensor | None = None, *, moves_units: bool = True
) -> None:
    """The best layer for inputs whose correlation falls off with distance alone.

    Args:
        moves_units: Spread them over the dilated kernel. Otherwise it is read as undilated.
    """
    if moves_units:
        _spread_units(layer)
    dilation = layer.offset.new_tensor(layer.dilation)
    units = layer.offset / (dilation if moves_units else 1) / _CORRELATION_LENGTH
    taps = tap_offsets(layer).to(units) / dilation / _CORRELATION_LENGTH
    among_units = (-torch.cdist(units, units)).exp() + 1e-3 * torch.eye(layer.units).to(units)
    shares = torch.linalg.solve(among_units, (-torch.cdist(units, taps[None, None])).exp())
    kernels = weight.flatten(2).unflatten(0, (len(units), -1)).to(shares)
    layer.weight.copy_(torch.einsum("gckt,gfct->gfck", shares, kernels).flatten(0, 1))
    if layer.bias is not None and bias is not None:
        layer.bias.copy_(bias)
