"""Trained DAU layers rebuilt from standard operators, at a cost that ignores how far units lie.

The blur stays a step of its own. Folded into a kernel it would leak across the border, where the
operator reads zeros.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..ops import DAUConv2d
from ..ops.internal import Box, Placement, Taps, blur_taps, sampling_offset

_SAMPLE_COST = 160  # of one sample in onnxruntime, in a dense conv's multiply-adds
_CHANNEL_BLOCK = 16  # its fast convs need a multiple of this many channels
_LARGEST_REACH = 32  # of a drawn kernel


class Samples(nn.Module):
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


def _cheapest_box(layer: DAUConv2d, taps: Taps) -> tuple[Box, Tensor]:
    """The drawn kernel that costs least with the units outside it, and which those are."""
    pairs, far_cost = math.prod(layer.weight.shape[:2]), _SAMPLE_COST + layer.out_channels
    centre = [round(middle) for middle in Placement.of(layer).centre]
    reach_y, reach_x = (
        (places - middle).abs().amax(-1).clamp(max=_LARGEST_REACH + 1)
        for places, middle in zip((taps.y, taps.x), centre, strict=True)
    )
    side, alive = _LARGEST_REACH + 2, layer.weight != 0
    counts = (reach_y * side + reach_x)[alive].bincount(minlength=side * side).view(side, side)
    outside = alive.sum() - counts.cumsum(0).cumsum(1)[:-1, :-1]
    sides = 2 * torch.arange(side - 1) + 1
    y, x = divmod(int((pairs * sides[:, None] * sides + far_cost * outside).argmin()), side - 1)
    box = Box(centre[0] - y, centre[1] - x, 2 * y + 1, 2 * x + 1)
    return box, alive & ((reach_y > y) | (reach_x > x))


class StandardConv(nn.Module):
    """What a ``DAUConv2d`` computes.

    Shared offsets are samples and a 1x1 conv. Of per-filter units the bulk is drawn into a small
    dense kernel, and only the far ones are sampled.
    """

    @torch.no_grad()
    def __init__(self, layer: DAUConv2d) -> None:
        super().__init__()
        self.layer, self.kernel, self.samples = [layer], None, None  # a list hides its parameters
        weight, offset = layer.weight.detach(), sampling_offset(layer).detach()
        filters, channels, units = weight.shape
        taps = torch.tensor(blur_taps(layer.sigma))
        self.blur = nn.Parameter(torch.outer(taps, taps).repeat(layer.in_channels, 1, 1, 1))
        self.bias, self.blocks = layer.bias, 1
        first_channels = torch.arange(filters) // (filters // layer.groups) * channels
        sources = first_channels[:, None, None] + torch.arange(channels)[:, None].expand(-1, units)
        if len(offset) < filters and channels > 1:
            self.blocks = math.lcm(len(offset), layer.groups)
            offset = offset.repeat_interleave(self.blocks // len(offset), 0)
            sources = sources[:: filters // self.blocks].flatten()
            self.samples = Samples(layer, sources, offset.flatten(0, 2))
            self.mix = nn.Parameter(weight.reshape(filters, -1, 1, 1))
            return
        offset = offset.repeat_interleave(filters // len(offset), 0)
        self.box, far = _cheapest_box(layer, Taps.of(offset))
        self.kernel = nn.Parameter(self.box.draw(Taps.of(offset), weight * ~far))
        if far.any():
            spare = -int(far.sum()) % _CHANNEL_BLOCK
            offsets = F.pad(offset[far], (0, 0, 0, spare))
            self.samples = Samples(layer, F.pad(sources[far], (0, spare)), offsets)
            mix = F.pad(F.one_hot(far.nonzero()[:, 0], filters).T * weight[far], (0, spare))
            self.mix = nn.Parameter(mix[..., None, None].contiguous())

    def _drawn(self, blurred: Tensor) -> Tensor:
        (layer,), box = self.layer, self.box
        assert self.kernel is not None
        rows, columns = Placement.of(layer).size_change
        right, bottom = columns + box.left + box.width - 1, rows + box.top + box.height - 1
        padded = F.pad(blurred, (-box.left, right, -box.top, bottom))
        return F.conv2d(padded, self.kernel, self.bias, layer.stride, groups=layer.groups)

    def forward(self, input: Tensor) -> Tensor:
        (layer,) = self.layer
        if layer.sigma:
            radius = len(blur_taps(layer.sigma)) // 2
            input = F.conv2d(input, self.blur, padding=radius, groups=layer.in_channels)
        if self.samples is None:
            return self._drawn(input)
        bias = self.bias if self.kernel is None else None
        mixed = F.conv2d(self.samples(input), self.mix, bias, groups=self.blocks)
        return mixed if self.kernel is None else mixed + self._drawn(input)
