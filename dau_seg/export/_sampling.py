"""Two ways to read each channel at its own offset, in standard operators.

Depthwise convs are the faster for near units, since a runtime then keeps its blocked memory layout.
Gathers cost the same however far a unit lies.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..ops import DAUConv2d
from ..ops.internal import Placement, Taps

_LONGEST_LINES = 52  # of a unit's two kernels together; beyond it, gathers are faster
_LARGEST_SQUARE = 9  # up to this many taps, one conv is faster than one for each axis


class Gathers(nn.Module):
    """For each unit, its channel read at its offset.

    The whole pixels are two gathers of whole rows, each after a transpose, which runtimes do near
    the speed of a copy. The fractions, if there are any, are a depthwise 2x2 conv.
    """

    def __init__(self, layer: DAUConv2d, channels: Tensor, offset: Tensor) -> None:
        super().__init__()
        taps = Taps.of(offset)
        self.channels, self.in_channels = channels, layer.in_channels
        self.shifts = [places[:, 0].unique(return_inverse=True) for places in (taps.y, taps.x)]
        self.shares = nn.Parameter((taps.share_y * taps.share_x).view(-1, 1, 2, 2))
        self.is_whole = bool((offset == offset.floor()).all())
        self.stride, self.size_change = layer.stride, Placement.of(layer).size_change

    def _columns_as_rows(self, planes: Tensor, total: int, chosen: Tensor, axis: int) -> Tensor:
        """Each unit's columns of its own plane, which is one of ``total`` with a zero border."""
        length, size, stride = planes.shape[2], planes.shape[3] - 2, self.stride[axis]
        count = (size + self.size_change[axis] + stride - 1) // stride
        if self.is_whole:
            line = torch.arange(count) * stride
        elif stride == 1:
            line = torch.arange(count + 1)
        else:
            line = (torch.arange(count)[:, None] * stride + torch.arange(2)).flatten()
        shifts, shift_of_unit = self.shifts[axis]
        columns = (shifts[:, None] + 1 + line).clamp(min=0).clamp(max=size + 1)
        # One large transpose: onnxruntime would wake its threads for each small plane.
        rows = planes.flatten(1, 2).transpose(1, 2).reshape(planes.shape[0], -1, length)
        return rows[:, (columns * total)[shift_of_unit] + chosen[:, None]]

    def forward(self, blurred: Tensor) -> Tensor:
        units, framed = len(self.shares), F.pad(blurred, (1, 1, 1, 1))
        turned = self._columns_as_rows(framed, self.in_channels, self.channels, 1)
        pixels = self._columns_as_rows(turned, units, torch.arange(units), 0)
        steps = [min(2, stride) for stride in self.stride]
        return (
            pixels if self.is_whole else F.conv2d(pixels, self.shares, stride=steps, groups=units)
        )


def _line_kernel(places: Tensor, size_change: int) -> tuple[Tensor, int] | None:
    """Each channel's linear interpolation along one axis, and the padding that it needs."""
    padding = max(0, -places.min().floor().item(), places.max().ceil().item() + size_change)
    length = 2 * padding + 1 - size_change
    if not length <= _LONGEST_LINES:
        return None
    taps = torch.arange(int(length)) - padding
    return (1 - (places[:, None] - taps).abs()).clamp(min=0), int(padding)


def depthwise_conv(kernel: Tensor, stride: tuple[int, int], padding: tuple[int, int]) -> nn.Conv2d:
    """From a ``[channels, height, width]`` kernel."""
    channels, height, width = kernel.shape
    conv = nn.Conv2d(
        channels, channels, (height, width), stride, padding, 1, channels, False, device="meta"
    )
    conv.weight = nn.Parameter(kernel[:, None].contiguous())
    return conv


def sampling_convs(layer: DAUConv2d, offset: Tensor) -> nn.Module | None:
    """Reads input channel ``c`` at ``offset[c]``. None if gathers would be faster."""
    down, across = map(_line_kernel, offset.T, Placement.of(layer).size_change)
    if down is None or across is None:
        return None
    (rows, top), (columns, left) = down, across
    if rows.shape[1] + columns.shape[1] > _LONGEST_LINES:
        return None
    rows, columns, (stride_y, stride_x) = rows[:, :, None], columns[:, None], layer.stride
    if rows.shape[1] * columns.shape[2] <= _LARGEST_SQUARE:
        return depthwise_conv(rows * columns, (stride_y, stride_x), (top, left))
    return nn.Sequential(
        depthwise_conv(rows, (stride_y, 1), (top, 0)),
        depthwise_conv(columns, (1, stride_x), (0, left)),
    )
