"""The portable backend: the units are drawn into dense kernels for ``conv2d``."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.grad import conv2d_input, conv2d_weight

from ._geometry import Geometry, blur_taps, derivative_taps

# Taps further apart than this go into separate kernels, which bounds the memory.
_MAX_KERNEL_SIDE = 17


def blur(image: Tensor, taps_y: Sequence[float], taps_x: Sequence[float]) -> Tensor:
    """Correlate each channel with a separable filter, zero-padded."""
    if len(taps_y) == 1:
        return image
    channels, radius = int(image.shape[1]), len(taps_y) // 2
    down = image.new_tensor([[[[tap] for tap in taps_y]]] * channels)
    across = image.new_tensor([[[taps_x]]] * channels)
    image = F.conv2d(image, down, padding=(radius, 0), groups=channels)
    return F.conv2d(image, across, padding=(0, radius), groups=channels)


class Taps(NamedTuple):
    """The 2x2 pixels that each unit reads, as [F, C/groups, K, 4] tensors."""

    y: Tensor
    x: Tensor
    share_y: Tensor
    share_x: Tensor

    @classmethod
    def of(cls, offset: Tensor) -> "Taps":
        whole = offset.floor()
        fraction = (offset - whole).unsqueeze(-1)
        # An offset that is not finite reads the centre with NaN shares, and so stays visible.
        fraction = fraction + 0 * fraction.flip(-2)
        whole = torch.where(fraction[..., 0].isnan(), 0, whole).clamp(-(2**30), 2**30)
        corner = torch.tensor([[0, 0, 1, 1], [0, 1, 0, 1]], device=offset.device)
        position = whole.long().unsqueeze(-1) + corner
        share = torch.where(corner == 1, fraction, 1 - fraction)
        return cls(position[..., 0, :], position[..., 1, :], share[..., 0, :], share[..., 1, :])


class Box(NamedTuple):
    """A dense kernel that holds the ``members`` among the taps."""

    top: int
    left: int
    height: int
    width: int
    members: Tensor

    def _places(self, taps: Taps) -> Tensor:
        places = (taps.y - self.top) * self.width + taps.x - self.left
        return torch.where(self.members, places, 0).flatten(2)

    def draw(self, taps: Taps, weight: Tensor) -> Tensor:
        values = torch.where(self.members, weight.unsqueeze(-1) * taps.share_y * taps.share_x, 0)
        kernel = weight.new_zeros(*weight.shape[:2], self.height * self.width)
        kernel = kernel.scatter_add(2, self._places(taps), values.flatten(2))
        return kernel.unflatten(2, (self.height, self.width))

    def read(self, taps: Taps, kernel: Tensor) -> Tensor:
        values = kernel.flatten(2).gather(2, self._places(taps)).view_as(self.members)
        return torch.where(self.members, values, 0)

    def padding(self, g: Geometry) -> tuple[int, int, int, int]:
        """Pads or crops the input to just what this kernel reads."""
        right = self.left + (g.out_width - 1) * g.stride_x + self.width - g.width
        bottom = self.top + (g.out_height - 1) * g.stride_y + self.height - g.height
        return -self.left, right, -self.top, bottom


def _boxes(taps: Taps, g: Geometry) -> Iterator[Box]:
    seen = (taps.y >= -(g.out_height - 1) * g.stride_y) & (taps.y < g.height)
    seen &= (taps.x >= -(g.out_width - 1) * g.stride_x) & (taps.x < g.width)
    row, column = ((v + _MAX_KERNEL_SIDE // 2) // _MAX_KERNEL_SIDE for v in (taps.y, taps.x))
    cell = row * 2**31 + column
    for key in cell[seen].unique():
        members = seen & (cell == key)
        top, bottom = map(int, taps.y[members].aminmax())
        left, right = map(int, taps.x[members].aminmax())
        yield Box(top, left, bottom - top + 1, right - left + 1, members)


def _widen(*tensors: Tensor) -> list[Tensor]:
    return [t.to(torch.promote_types(t.dtype, torch.float32)) for t in tensors]


def forward(
    g: Geometry, sigma: float, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    input, weight, offset = _widen(input, weight, offset)
    blurred = blur(input, blur_taps(sigma), blur_taps(sigma))
    taps = Taps.of(offset)
    output = input.new_zeros(g.output_shape)
    for box in _boxes(taps, g):
        window, kernel = F.pad(blurred, box.padding(g)), box.draw(taps, weight)
        output += F.conv2d(window, kernel, stride=(g.stride_y, g.stride_x), groups=g.groups)
    return output if bias is None else output.add_(bias.view(-1, 1, 1))


def input_grad(
    g: Geometry, sigma: float, grad_output: Tensor, weight: Tensor, offset: Tensor
) -> Tensor:
    grad_output, weight, offset = _widen(grad_output, weight, offset)
    taps = Taps.of(offset)
    grad = grad_output.new_zeros(g.input_shape)
    for box in _boxes(taps, g):
        left, right, top, bottom = box.padding(g)
        shape = (g.batch, g.channels, g.height + top + bottom, g.width + left + right)
        kernel = box.draw(taps, weight)
        window = conv2d_input(shape, kernel, grad_output, (g.stride_y, g.stride_x), groups=g.groups)
        grad += F.pad(window, (-left, -right, -top, -bottom))
    return blur(grad, blur_taps(sigma), blur_taps(sigma))


def parameter_grad(
    g: Geometry,
    sigma: float,
    gaussian: bool,
    input: Tensor,
    grad_output: Tensor,
    weight: Tensor,
    offset: Tensor,
) -> tuple[Tensor, Tensor]:
    input, grad_output, weight, offset = _widen(input, grad_output, weight, offset)
    taps = Taps.of(offset)

    def correlate(taps_y: Sequence[float], taps_x: Sequence[float]) -> Tensor:
        filtered = blur(input, taps_y, taps_x)
        sums = torch.zeros_like(taps.share_y)
        for box in _boxes(taps, g):
            window = F.pad(filtered, box.padding(g))
            shape = (*weight.shape[:2], box.height, box.width)
            stride = (g.stride_y, g.stride_x)
            sums += box.read(
                taps, conv2d_weight(window, shape, grad_output, stride, groups=g.groups)
            )
        return sums

    smooth, share = blur_taps(sigma), taps.share_y * taps.share_x
    sums = correlate(smooth, smooth)
    if gaussian:
        slope = derivative_taps(sigma)
        slopes = [correlate(slope, smooth) * share, correlate(smooth, slope) * share]
    else:
        slopes = [
            sums * taps.share_x * sums.new_tensor([-1, -1, 1, 1]),
            sums * taps.share_y * sums.new_tensor([-1, 1, -1, 1]),
        ]
    return (sums * share).sum(-1), torch.stack(slopes, -1).sum(-2) * weight.unsqueeze(-1)
