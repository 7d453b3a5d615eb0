"""DAU layers drawn as dense kernels."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..ops import DAUConv2d
from ..ops._geometry import blur_taps
from ..ops._portable import Box, Taps, blur


def draw_units(layer: DAUConv2d) -> tuple[Tensor, Box]:
    """The kernel that acts on the blurred input. It covers at least the replaced conv's."""
    taps = Taps.of(layer._sampling_offset().detach())
    sides = []
    for places, (before, _), extent in zip(
        (taps.y, taps.x), layer._margins(), layer._extent(), strict=True
    ):
        first, last = min(int(places.min()), -before), max(int(places.max()), extent - before)
        sides.append((first, last - first + 1))
    (top, height), (left, width) = sides
    box = Box(top, left, height, width, torch.ones_like(taps.y, dtype=torch.bool))
    return box.draw(taps, layer.weight.detach()), box


class DrawnConv(nn.Module):
    """What a trained ``DAUConv2d`` computes, from standard operators alone.

    The blur stays a step of its own. Folded into the kernel it would leak across the border,
    where the operator reads zeros.
    """

    def __init__(self, layer: DAUConv2d) -> None:
        super().__init__()
        kernel, box = draw_units(layer)
        self.kernel, self.bias = nn.Parameter(kernel), layer.bias
        self.taps, self.stride, self.groups = blur_taps(layer.sigma), layer.stride, layer.groups
        rows, columns = layer._size_change()
        right, bottom = columns + box.left + box.width - 1, rows + box.top + box.height - 1
        self.margins = (-box.left, right, -box.top, bottom)

    def forward(self, input: Tensor) -> Tensor:
        padded = F.pad(blur(input, self.taps, self.taps), self.margins)
        return F.conv2d(padded, self.kernel, self.bias, self.stride, groups=self.groups)
