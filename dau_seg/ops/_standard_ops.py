"""Trained DAU layers rebuilt from standard operators, at a bounded cost however far units lie.

Near units are read by depthwise convs, for which a runtime keeps its blocked memory layout. Far
ones are gathered. The blur stays a step of its own: folded into a kernel it would leak across the
border, where the operator reads zeros.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.nn import functional as F
from torch.nn.utils.parametrize import is_parametrized
from torch.utils._python_dispatch import _disable_current_modes

from ..errors import InputError
from ._placement import Placement, sampling_offset
from .backends import Box, Taps, blur_taps

Layer = Any  # a DAUConv2d, which builds on this module
_set_trace = torch._C._set_tracing_state  # type: ignore[attr-defined]
_LONGEST_LINES = 52  # of a unit's two kernels together; beyond it, gathers are faster
_LARGEST_SQUARE = 9  # up to this many taps, one conv is faster than one for each axis
_SAMPLE_COST = 160  # of one sample in onnxruntime, in a dense conv's multiply-adds
_CHANNEL_BLOCK = 16  # its fast convs need a multiple of this many channels
_LARGEST_REACH = 32  # of a drawn kernel


class Gathers(nn.Module):
    """For each unit, its channel read at its offset.

    The whole pixels are two gathers of whole rows, each after a transpose, which runtimes do near
    the speed of a copy. The fractions, if there are any, are a depthwise 2x2 conv.
    """

    def __init__(self, layer: Layer, channels: Tensor, offset: Tensor) -> None:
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


def sampling_convs(layer: Layer, offset: Tensor) -> nn.Module | None:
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


def _cheapest_box(layer: Layer, taps: Taps) -> tuple[Box, Tensor]:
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


def _blur(layer: Layer) -> nn.Module:
    if not layer.sigma:
        return nn.Identity()
    taps = torch.tensor(blur_taps(layer.sigma)).expand(layer.in_channels, -1)
    radius = taps.shape[1] // 2
    return nn.Sequential(
        depthwise_conv(taps[:, :, None], (1, 1), (radius, 0)),
        depthwise_conv(taps[:, None], (1, 1), (0, radius)),
    )


class _Mixed(nn.Module):
    """A 1x1 conv of samples."""

    def __init__(self, samples: nn.Module, weight: Tensor, groups: int = 1) -> None:
        super().__init__()
        self.samples, self.groups = samples, groups
        self.weight = nn.Parameter(weight.flatten(1)[..., None, None].contiguous())

    def forward(self, blurred: Tensor, bias: Tensor | None) -> Tensor:
        return F.conv2d(self.samples(blurred), self.weight, bias, groups=self.groups)


class _Drawn(nn.Module):
    """Units drawn into a dense kernel."""

    def __init__(self, layer: Layer, box: Box, kernel: Tensor) -> None:
        super().__init__()
        self.kernel, self.stride, self.groups = nn.Parameter(kernel), layer.stride, layer.groups
        rows, columns = Placement.of(layer).size_change
        right, bottom = columns + box.left + box.width - 1, rows + box.top + box.height - 1
        self.padding = -box.left, right, -box.top, bottom

    def forward(self, blurred: Tensor, bias: Tensor | None) -> Tensor:
        padded = F.pad(blurred, self.padding)
        return F.conv2d(padded, self.kernel, bias, self.stride, groups=self.groups)


def _sources(layer: Layer) -> Tensor:
    """The input channel that each weight reads."""
    filters, channels, units = layer.weight.shape
    first_channels = torch.arange(filters) // (filters // layer.groups) * channels
    return first_channels[:, None, None] + torch.arange(channels)[:, None].expand(-1, units)


def _shared_terms(layer: Layer, weight: Tensor, offset: Tensor) -> list[nn.Module]:
    """A term for each channel's nearest unit, one for its next, and so on. One gathers the rest."""
    blocks = math.lcm(len(offset), layer.groups)
    offset = offset.repeat_interleave(blocks // len(offset), 0)
    filters = len(weight) // blocks
    order = (offset - torch.tensor(Placement.of(layer).centre)).abs().amax(-1).argsort(-1)
    offset = offset.take_along_dim(order[..., None], 2)
    weight = weight.take_along_dim(order.repeat_interleave(filters, 0), 2)
    terms: list[nn.Module] = []
    # A depthwise conv reads a channel at one place, which several offset groups do not.
    for unit in range(weight.shape[2] if blocks == layer.groups else 0):
        if (convs := sampling_convs(layer, offset[:, :, unit].flatten(0, 1))) is None:
            break
        terms.append(_Mixed(convs, weight[..., unit], blocks))
    if (near := len(terms)) < weight.shape[2]:
        sources = _sources(layer)[::filters, :, near:].flatten()
        gathers = Gathers(layer, sources, offset[:, :, near:].flatten(0, 2))
        terms.append(_Mixed(gathers, weight[..., near:], blocks))
    return terms


def _per_filter_terms(layer: Layer, weight: Tensor, offset: Tensor) -> list[nn.Module]:
    """The bulk of the units as a small dense kernel, and the far ones gathered."""
    offset = offset.repeat_interleave(len(weight) // len(offset), 0)
    box, far = _cheapest_box(layer, Taps.of(offset))
    terms: list[nn.Module] = [_Drawn(layer, box, box.draw(Taps.of(offset), weight * ~far))]
    if far.any():
        spare = -int(far.sum()) % _CHANNEL_BLOCK
        sources = F.pad(_sources(layer)[far], (0, spare))
        gathers = Gathers(layer, sources, F.pad(offset[far], (0, 0, 0, spare)))
        mix = F.one_hot(far.nonzero()[:, 0], len(weight)).T * weight[far]
        terms.append(_Mixed(gathers, F.pad(mix, (0, spare))))
    return terms


class StandardConv(nn.Module):
    """What a ``DAUConv2d`` computes, as a sum of convs over its blurred input."""

    @torch.no_grad()
    def __init__(self, layer: Layer) -> None:
        super().__init__()
        offset = sampling_offset(layer).detach()
        weight = layer.weight.detach().to(offset.dtype)
        self.is_shared = len(offset) < len(weight) and weight.shape[1] > 1
        terms = (_shared_terms if self.is_shared else _per_filter_terms)(layer, weight, offset)
        self.blur, self.terms = _blur(layer), nn.ModuleList(terms)
        self.bias = None if layer.bias is None else nn.Parameter(layer.bias.detach())
        self.to(layer.weight.dtype)

    def forward(self, input: Tensor) -> Tensor:
        blurred, (first, *others) = self.blur(input), self.terms
        output = first(blurred, self.bias)
        for term in others:
            output = term(blurred, None) + output
        return output


def _real(tensor: Any) -> Tensor:
    """The parameter for which ``torch.export`` has put this fake one in."""
    if not isinstance(tensor, FakeTensor):
        return tensor
    made = tensor.fake_mode.fake_tensor_converter.meta_converter
    return next(
        t for t, key in made.describer.lookup_tensor.items() if made.tensor_memo.get(key) is tensor
    )


def for_onnx(layer: Layer) -> StandardConv:
    """During ``torch.onnx.export``. It is built outside the trace, from the real offsets."""
    if layer.padding_mode != "zeros" or is_parametrized(layer):
        raise InputError("ONNX takes DAU layers with zero padding, and without parametrizations.")
    trace = torch._C._get_tracing_state()
    _set_trace(None)
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            duplicate = object.__new__(type(layer))
            values = {
                name: _real(p).detach().to("cpu", copy=True)
                for name, p in layer._parameters.items()
                if p is not None
            }
            vars(duplicate).update(vars(layer), **values)
            return StandardConv(duplicate).to(layer.weight.device).requires_grad_(False)
    finally:
        _set_trace(trace)
