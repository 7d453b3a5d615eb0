"""The statistics that a layer is fitted to.

A DAU layer is linear in the patches of its blurred input, so its squared error needs only the
patches' covariance, and their covariance with the wanted output.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..ops import Placement, blur

_MAX_PATCH_VALUES = 5000  # in a grid that is wider than the taps
_ROWS_AT_ONCE = 4096


class Grid:
    """The pixels that a layer's units may read while they are fitted."""

    def __init__(self, conv: nn.Conv2d) -> None:
        # Each tap of a dilated kernel has its own neighbourhood; all pixels between them would
        # make the covariance too large. Without room even for that, units stay on the taps.
        for reach in 1, 0:
            self.axes = [
                torch.tensor(sorted({
                    min(max(tap * step + near, 0), (taps - 1) * step)
                    for tap in range(taps)
                    for near in range(-reach, reach + 1)
                }), device=conv.weight.device)
                for taps, step in zip(conv.kernel_size, conv.dilation, strict=True)
            ]  # fmt: skip
            self.size = len(self.axes[0]) * len(self.axes[1])
            self.values = conv.weight.shape[1] * self.size
            if self.values <= _MAX_PATCH_VALUES:
                break

    def shares(self, position: Tensor, axis: int) -> Tensor:
        """How a unit at each position is spread over the pixels of an axis."""
        return (1 - (position.unsqueeze(-1) - self.axes[axis]).abs()).clamp(min=0)

    def draw(self, weight: Tensor, position: Tensor) -> Tensor:
        position = position.repeat_interleave(len(weight) // len(position), 0)
        rows = self.shares(position[..., 0], 0) * weight.unsqueeze(-1)
        return (rows.unsqueeze(-1) * self.shares(position[..., 1], 1).unsqueeze(-2)).sum(2)

    def draw_conv(self, conv: nn.Conv2d) -> Tensor:
        rows, columns = (
            self.shares(torch.arange(taps, device=conv.weight.device) * float(step), axis)
            for axis, (taps, step) in enumerate(zip(conv.kernel_size, conv.dilation, strict=True))
        )
        return rows.T @ conv.weight.detach().float() @ columns

    def bounds(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of the unbroken run of pixels in which each unit lies."""
        ends = []
        for axis, pixels in enumerate(self.axes):
            breaks = (pixels.diff() > 1).nonzero()[:, 0]
            lows = torch.cat([pixels[:1], pixels[breaks + 1]])
            highs = torch.cat([pixels[breaks], pixels[-1:]])
            run = torch.bucketize(position[..., axis].contiguous(), lows, right=True) - 1
            ends.append(torch.stack([lows[run], highs[run]]))
        low, high = torch.stack(ends, -1).to(position)
        return low, high


class Moments:
    """Sums over patches x of the blurred input and wanted outputs y, for each group."""

    def __init__(self, conv: nn.Conv2d, sigma: float, images: int) -> None:
        self.conv, self.sigma, self.grid, self.count = conv, sigma, Grid(conv), 0
        groups, values, filters = conv.groups, self.grid.values, conv.out_channels // conv.groups
        # More patches than this would cost time and add little.
        self._rows_an_image = -(-max(3 * values, 16384) // images)
        self._generator = torch.Generator().manual_seed(0)

        def zeros(*shape: int) -> Tensor:
            return conv.weight.new_zeros(groups, *shape, dtype=torch.float32)

        self.xx, self.yx = zeros(values, values), zeros(filters, values)
        self.x, self.y, self.yy = zeros(1, values), zeros(filters, 1), zeros(filters, 1)

    def add(self, input: Tensor, wanted: Tensor) -> None:
        conv, (rows, columns) = self.conv, self.grid.axes
        _, (top, left), (bottom, right) = Placement.of(conv)
        padded = F.pad(blur(input.float(), self.sigma), (left, right, top, bottom))
        width, area = wanted.shape[3], wanted.shape[2] * wanted.shape[3]
        for image, outputs in zip(padded, wanted.float(), strict=True):
            chosen = torch.randperm(area, generator=self._generator)[: self._rows_an_image]
            for pixels in chosen.sort().values.to(input.device).split(_ROWS_AT_ONCE):
                ys = (pixels // width * conv.stride[0]) + rows[:, None, None]
                xs = (pixels % width * conv.stride[1]) + columns[:, None]
                x = image[:, ys, xs].reshape(conv.groups, -1, len(pixels)).mT
                y = outputs.flatten(1)[:, pixels].view(conv.groups, -1, len(pixels))
                self.xx.baddbmm_(x.mT, x)
                self.yx.baddbmm_(y, x)
                self.x += x.sum(1, keepdim=True)
                self.y += y.sum(2, keepdim=True)
                self.yy += y.square().sum(2, keepdim=True)
                self.count += len(pixels)

    def finish(self) -> None:
        """Turn the sums into means, about the mean where a bias can take that up."""
        for total in self.xx, self.yx, self.x, self.y, self.yy:
            total /= self.count
        self.variance = self.yy - self.y.square()
        if self.conv.bias is not None:
            self.xx.baddbmm_(self.x.mT, self.x, alpha=-1)
            self.yx.baddbmm_(self.y, self.x, alpha=-1)
            self.yy = self.variance

    def errors(self, kernel: Tensor) -> Tensor:
        """Each filter's mean squared error, for a ``[groups, filters, values]`` kernel."""
        return (self.yy[..., 0] + (kernel * (kernel @ self.xx - 2 * self.yx)).sum(2)).flatten()
