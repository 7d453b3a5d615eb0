"""Fits one DAU layer to a dense layer's outputs.

A DAU layer is linear in the patches of its blurred input, so its squared error needs only the
patches' covariance, and their covariance with the wanted output. Both are summed in one pass
over the calibration data; after that a step costs one matrix product, whatever the data's size.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..ops import DAUConv2d
from ..ops._geometry import blur_taps
from ..ops._portable import blur

_MAX_PATCH_VALUES = 14_000  # their covariance takes 0.8 GB
_MAX_STEP_WORK = 3e10  # multiply-adds
_ROWS_AT_ONCE = 4096
STEPS = 300


class Grid:
    """The pixels that a layer's units may read while they are fitted."""

    def __init__(self, layer: DAUConv2d) -> None:
        # Each tap of a dilated kernel has its own neighbourhood; all pixels between them would
        # make the covariance too large. Without room even for that, units stay on the taps.
        channels = layer.weight.shape[1]
        for reach in 1, 0:
            self.axes = [
                torch.tensor(sorted({
                    min(max(tap * step + near, 0), (taps - 1) * step)
                    for tap in range(taps)
                    for near in range(-reach, reach + 1)
                }), device=layer.weight.device)
                for taps, step in zip(layer.kernel_size, layer.dilation, strict=True)
            ]  # fmt: skip
            self.size = len(self.axes[0]) * len(self.axes[1])
            values = channels * self.size
            if values <= _MAX_PATCH_VALUES and layer.out_channels * values**2 <= _MAX_STEP_WORK:
                break

    def shares(self, position: Tensor, axis: int) -> Tensor:
        """How a unit at each position is spread over the pixels of an axis."""
        return (1 - (position.unsqueeze(-1) - self.axes[axis]).abs()).clamp(min=0)

    def draw(self, weight: Tensor, position: Tensor) -> Tensor:
        rows = self.shares(position[..., 0], 0) * weight.unsqueeze(-1)
        return (rows.unsqueeze(-1) * self.shares(position[..., 1], 1).unsqueeze(-2)).sum(2)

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

    def __init__(self, layer: DAUConv2d, grid: Grid) -> None:
        self.layer, self.grid, self.count = layer, grid, 0
        values, filters = layer.weight.shape[1] * grid.size, layer.out_channels // layer.groups
        zeros = layer.weight.new_zeros
        self.xx, self.yx = zeros(layer.groups, values, values), zeros(layer.groups, filters, values)
        self.x, self.y = zeros(layer.groups, 1, values), zeros(layer.groups, filters, 1)
        self.yy = 0.0

    def add(self, input: Tensor, wanted: Tensor) -> None:
        layer, (rows, columns) = self.layer, self.grid.axes
        (top, bottom), (left, right) = layer._margins()
        taps = blur_taps(layer.sigma)
        padded = F.pad(blur(input.float(), taps, taps), (left, right, top, bottom))
        windows = padded.unfold(2, layer._extent()[0] + 1, layer.stride[0])
        windows = windows.unfold(3, layer._extent()[1] + 1, layer.stride[1]).permute(
            0, 2, 3, 1, 4, 5
        )
        band = max(1, _ROWS_AT_ONCE // wanted.shape[3])
        for image, outputs in zip(windows, wanted.float().permute(0, 2, 3, 1), strict=True):
            for patches, y in zip(image.split(band), outputs.split(band), strict=True):
                x = patches[..., rows[:, None], columns].reshape(-1, layer.groups, self.x.shape[2])
                x, y = x.transpose(0, 1), y.reshape(len(x), layer.groups, -1).permute(1, 2, 0)
                self.xx.baddbmm_(x.mT, x)
                self.yx.baddbmm_(y, x)
                self.x += x.sum(1, keepdim=True)
                self.y += y.sum(2, keepdim=True)
                self.yy += float(y.square().sum())
                self.count += x.shape[1]

    def finish(self) -> None:
        """Turn the sums into means, about the mean where a bias can take that up."""
        for total in self.xx, self.yx, self.x, self.y:
            total /= self.count
        self.variance = self.yy / self.count - float(self.y.square().sum())
        self.yy /= self.count
        if self.layer.bias is not None:
            self.xx.baddbmm_(self.x.mT, self.x, alpha=-1)
            self.yx.baddbmm_(self.y, self.x, alpha=-1)
            self.yy = self.variance


def _dense_on_grid(conv: nn.Conv2d, grid: Grid) -> Tensor:
    rows, columns = (
        grid.shares(torch.arange(taps, device=conv.weight.device) * float(step), axis)
        for axis, (taps, step) in enumerate(zip(conv.kernel_size, conv.dilation, strict=True))
    )
    return rows.T @ conv.weight.detach().float() @ columns


def _place_greedily(
    kernel: Tensor, metric: Tensor, grid: Grid, units: int
) -> tuple[Tensor, Tensor]:
    """Put each filter's units, one by one, where they explain most of what is left of it.

    ``kernel`` is [groups, filters, channels, grid] and ``metric`` each channel's own covariance.
    """
    halves = [(2 * p[:, None] + torch.arange(2, device=p.device)).flatten() / 2 for p in grid.axes]
    spots = [h[grid.shares(h, axis).sum(1) == 1] for axis, h in enumerate(halves)]
    candidates = torch.cartesian_prod(*spots)
    shapes = torch.kron(grid.shares(spots[0], 0), grid.shares(spots[1], 1))
    weights, positions = [], []
    for channel in range(kernel.shape[2]):
        responses = metric[:, channel] @ shapes.T
        energy = (responses * shapes.T).sum(1, keepdim=True)
        residual = kernel[:, :, channel].clone()
        weight = residual.new_zeros(*residual.shape[:2], units)
        chosen = torch.zeros_like(weight, dtype=torch.long)
        for k in list(range(units)) * 3:  # later rounds place each unit anew, given the others
            residual += weight[..., k, None] * shapes[chosen[..., k]]
            match = residual @ responses
            best = (match.square() / energy).argmax(-1, keepdim=True)
            weight[..., k], chosen[..., k] = (match / energy).gather(-1, best)[..., 0], best[..., 0]
            residual -= weight[..., k, None] * shapes[chosen[..., k]]
        weights.append(weight)
        positions.append(candidates[chosen])
    return torch.stack(weights, 2).flatten(0, 1), torch.stack(positions, 2).flatten(0, 1)


def fit(layer: DAUConv2d, conv: nn.Conv2d, moments: Moments, advance: Callable[[], None]) -> float:
    """Set the layer's parameters, and return the share of the output's variance explained."""
    grid, groups, (_, channels, _) = moments.grid, layer.groups, layer.weight.shape
    moments.finish()
    xx, yx = moments.xx, moments.yx
    dense = _dense_on_grid(conv, grid).view(groups, -1, channels, grid.size)
    # Directions that the calibration data hardly shows stay near the dense kernel.
    ridge = float(xx.diagonal(dim1=1, dim2=2).mean()) * (1e-3 + 0.1 * xx.shape[1] / moments.count)
    ridge = max(ridge, 1e-12)
    own = xx.view(groups, channels, grid.size, channels, grid.size).diagonal(dim1=1, dim2=3)
    own = own.permute(0, 3, 1, 2) + ridge * torch.eye(grid.size, device=xx.device)
    weight, position = _place_greedily(dense, own, grid, layer.units)
    low, high = grid.bounds(position)
    dense = dense.flatten(2)

    scale = weight.square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-12)
    relative, position = (weight / scale).requires_grad_(), position.requires_grad_()
    rates = [dict(params=[relative], lr=0.1), dict(params=[position], lr=0.1)]
    optimizer = torch.optim.Adam(rates, betas=(0.9, 0.95), eps=1e-20)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, (step + 1) / 10) * (1 + math.cos(math.pi * step / STEPS)) / 2
    )
    best = (math.inf, weight, position.detach().clone())
    for _ in range(STEPS):
        with torch.enable_grad():
            drawn = grid.draw(relative * scale, position).view_as(dense)
        kernel = drawn.detach()
        grad = torch.baddbmm(ridge * (kernel - dense) - yx, kernel, xx)
        loss = float((kernel * (grad - yx - ridge * dense)).sum())
        if loss < best[0]:
            best = (loss, (relative * scale).detach(), position.detach().clone())
        optimizer.zero_grad()
        drawn.backward(grad)
        optimizer.step()
        schedule.step()
        position.data.clamp_(low, high)
        advance()

    _, weight, position = best
    kernel = grid.draw(weight, position).view_as(dense)
    layer.weight.copy_(weight)
    layer.offset.copy_(position - position.new_tensor(layer._extent()) / 2)
    if layer.bias is not None:
        layer.bias.copy_((moments.y - kernel @ moments.x.mT).flatten())
    error = moments.yy + float((kernel * (kernel @ xx - 2 * yx)).sum())
    return 1 - error / max(moments.variance, 1e-20)
