"""Fits a layer whose filters all share their offsets, by moving its units.

Given the offsets, the weights are a ridge regression on the samples. Solving it anew after each
step of the offsets would take minutes. So between a first and a last solution, the weights follow
by gradient steps, preconditioned with the first covariance.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..ops import DAUConv2d
from ._building import conv_arguments

_RIDGE = 0.05  # holds the weights near those that need no images
_MAX_FEATURES = 2048  # in one block of the covariance, which has the square of it
_PIXELS_A_FEATURE, _MIN_PIXELS, _MAX_PIXELS, _MIN_IMAGES = 12, 1 << 13, 1 << 15, 32
_STEPS, _PIXELS_A_STEP, _ROWS_AT_ONCE = 36, 2048, 256
_OFFSET_RATE, _WEIGHT_RATE = 0.05, 0.3  # the first in taps

Pair = tuple[Tensor, Tensor]  # inputs, and the outputs that are wanted


def is_shared(layer: Any) -> bool:
    return layer.groups == 1 and len(layer.offset) == 1


def _in_steps(pairs: Iterable[Pair], features: int) -> list[list[Pair]]:
    """As many batches as the fit needs, grouped into steps."""
    needed = min(max(_PIXELS_A_FEATURE * features, _MIN_PIXELS), _MAX_PIXELS)
    steps, pixels, images = list[list[Pair]](), 0, 0
    for inputs, wanted in pairs:
        if not steps or sum(y[:, 0].numel() for _, y in steps[-1]) >= _PIXELS_A_STEP:
            steps.append([])
        pixels, images = pixels + wanted[:, 0].numel(), images + len(inputs)
        if steps[-1] and steps[-1][-1][0].shape[1:] == inputs.shape[1:]:
            inputs, wanted = map(torch.cat, zip(steps[-1].pop(), (inputs, wanted), strict=True))
        steps[-1].append((inputs.float(), wanted.float()))
        if pixels >= needed and images >= _MIN_IMAGES:
            break
    return steps


def _rows(maps: Tensor) -> Tensor:
    return maps.transpose(0, 1).flatten(1)


class _Block:
    """The regression for the weights of some input channels, and for the bias."""

    def __init__(self, layer: Any, channels: slice) -> None:
        self.layer, self.channels, self.weight = layer, channels, layer.weight[:, channels]
        self.prior, count = self.weight.flatten(1).clone(), self.weight.shape[1]
        geometry: Any = count, count * layer.units, *conv_arguments(layer)[2:6], count, False
        self.sampler = DAUConv2d(*geometry, **dict[str, Any](units=1, sigma=layer.sigma))
        self.sampler.to(self.prior.device).weight.fill_(1)

    def solve(self, pairs: list[Pair]) -> None:
        (filters, size), layer = self.prior.shape, self.layer
        self.sampler.offset.copy_(layer.offset[0, self.channels].reshape(-1, 1, 1, 2))
        xx, yx = self.prior.new_zeros(size + 1 + filters, size + 1).split([size + 1, filters])
        count = sum(wanted[:, 0].numel() for _, wanted in pairs)
        for inputs, wanted in pairs:
            x = _rows(self.sampler(inputs[:, self.channels]))
            x = torch.cat([x, torch.full_like(x[:1], layer.bias is not None)])
            for start in range(0, size + 1, _ROWS_AT_ONCE):  # Cholesky reads the lower half alone
                end = start + _ROWS_AT_ONCE
                xx[start:end, :end].addmm_(x[start:end], x[:end].T, alpha=1 / count)
            yx.addmm_(_rows(wanted - layer(inputs)), x.T, alpha=1 / count)
        power = xx.diagonal()[:-1]
        self.ridge = _RIDGE * (power + 0.1 * power.mean()) + 1e-20
        xx.diagonal().add_(torch.cat([self.ridge, self.ridge.new_full([1], 1e-6)]))
        self.factor = torch.linalg.cholesky(xx)
        self.step(yx, 1.0)

    def step(self, descent: Tensor, rate: float) -> None:
        """``descent`` is the residual's mean product with the samples, and with 1 for the bias."""
        descent[:, :-1] -= self.ridge * (self.weight.flatten(1) - self.prior)
        change = rate * torch.cholesky_solve(descent.T, self.factor).T
        self.weight += change[:, :-1].reshape(self.weight.shape)
        if self.layer.bias is not None:
            self.layer.bias += change[:, -1]


def fit_shared(layer: DAUConv2d, pairs: Iterable[Pair], importance: Tensor) -> float:
    """Fit a float32 layer in place, and return the share of the outputs' variance explained."""
    steps, width = _in_steps(pairs, layer.weight[0].numel()), max(1, _MAX_FEATURES // layer.units)
    blocks = [_Block(layer, slice(c, c + width)) for c in range(0, layer.in_channels, width)]
    for block in blocks:
        block.solve([pair for step in steps[::2] for pair in step])
    optimizer = torch.optim.Adam([layer.offset], betas=(0.8, 0.95), eps=1e-20)
    for step in range(_STEPS):
        left = 1 - step / _STEPS
        optimizer.param_groups[0]["lr"] = _OFFSET_RATE * max(layer.dilation) * left
        with torch.enable_grad():
            errors = torch.cat([_rows(layer(x) - y) for x, y in steps[step % len(steps)]], 1)
            loss = errors.square().mean(1) @ importance / 2
        by_weight, layer.offset.grad = torch.autograd.grad(loss, [layer.weight, layer.offset])
        optimizer.step()
        means = errors.mean(1, keepdim=True) * (layer.bias is not None)
        for block in blocks:
            slopes = by_weight[:, block.channels].flatten(1) / importance[:, None]
            block.step(-torch.cat([slopes, means], 1), _WEIGHT_RATE * left / len(blocks))
    for block in blocks:
        block.solve([pair for step in steps for pair in step])
    actual = torch.cat([_rows(layer(x)) for x, _ in steps[0]], 1)
    wanted = torch.cat([_rows(y) for _, y in steps[0]], 1)
    variance = wanted.var(1, correction=0).mean().clamp(min=1e-20)
    return 1 - float((actual - wanted).square().mean() / variance)
