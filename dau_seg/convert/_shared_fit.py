"""Fits a layer whose filters all share their offsets, by moving its units.

Given the offsets, the weights are a ridge regression on the samples. The fit alternates that, on a
part of the images, with a step of the offsets down the gradient of the error on another part.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..ops import DAUConv2d, weights_for_offsets
from ._building import conv_arguments

_RIDGE = 0.4  # holds the weights near those that need no images; less so, the more pixels there are
_MAX_FEATURES, _ROWS_AT_ONCE = 2048, 256  # of one block of the covariance
_PIXELS_A_FEATURE, _MIN_PIXELS, _MAX_PIXELS, _MIN_IMAGES = 48, 1 << 15, 1 << 17, 32
_STEPS, _OFFSET_RATE = 24, 0.2  # in taps

Pair = tuple[Tensor, Tensor]  # inputs, and the outputs that are wanted


def is_shared(layer: Any) -> bool:
    return layer.groups == 1 and len(layer.offset) == 1


def _in_parts(pairs: Iterable[Pair], features: int) -> list[list[Pair]]:
    """As many batches as the fit needs, in parts that are each enough for a step."""
    needed = min(max(_PIXELS_A_FEATURE * features, _MIN_PIXELS), _MAX_PIXELS)
    part_pixels = needed / _PIXELS_A_FEATURE
    batches, pixels, images = list[Pair](), 0, 0
    for inputs, wanted in pairs:
        batches.append((inputs.float(), wanted.float()))
        pixels, images = pixels + wanted[:, 0].numel(), images + len(inputs)
        if pixels >= needed and images >= _MIN_IMAGES:
            break
    count = max(1, min(len(batches), round(pixels / part_pixels)))
    return [batches[start::count] for start in range(count)]


def _rows(maps: Tensor) -> Tensor:
    return maps.transpose(0, 1).flatten(1)


def _regress(layer: DAUConv2d, channels: slice, pairs: list[Pair], prior: Tensor) -> None:
    """Solve for the weights of these input channels, and for the bias."""
    weight, has_bias = layer.weight[:, channels].zero_(), layer.bias is not None
    (filters, count, units), size = weight.shape, weight[0].numel()
    geometry: Any = count, size, *conv_arguments(layer)[2:6], count, False, "zeros"
    sampler = DAUConv2d(*geometry, units=1, sigma=layer.sigma, device="meta")
    sampler.to_empty(device=weight.device).weight.fill_(1)
    sampler.offset.copy_(layer.offset[0, channels].reshape(-1, 1, 1, 2))
    if layer.bias is not None:
        layer.bias.zero_()
    xx, yx = weight.new_zeros(size + 1 + filters, size + 1).split([size + 1, filters])
    for inputs, wanted in pairs:
        x = _rows(sampler(inputs[:, channels]))
        x = torch.cat([x, torch.full_like(x[:1], has_bias)])
        for start in range(0, size + 1, _ROWS_AT_ONCE):  # Cholesky reads the lower half alone
            end = start + _ROWS_AT_ONCE
            xx[start:end, :end].addmm_(x[start:end], x[:end].T)
        yx.addmm_(_rows(wanted if count == layer.in_channels else wanted - layer(inputs)), x.T)
    power, pixels = xx.diagonal()[:-1], sum(wanted[:, 0].numel() for _, wanted in pairs)
    ridge = _RIDGE * (size / pixels) ** 0.5 * (power + 0.1 * power.mean()) + 1e-20
    xx.diagonal().add_(torch.cat([ridge, ridge.new_full([1], 1e-6)]))
    yx[:, :-1] += ridge * prior[:, channels].flatten(1)
    solution = torch.cholesky_solve(yx.T, torch.linalg.cholesky(xx)).T
    weight.copy_(solution[:, :-1].unflatten(1, (count, units)))
    if layer.bias is not None:
        layer.bias.copy_(solution[:, -1])


def fit_shared(
    layer: DAUConv2d, kernel: Tensor, pairs: Iterable[Pair], importance: Tensor
) -> float:
    """Fit a float32 layer in place, and return the share of the outputs' variance explained.

    Args:
        kernel: The dense conv's.
        importance: The weight of each filter's squared error.
    """
    parts, width = _in_parts(pairs, layer.weight[0].numel()), max(1, _MAX_FEATURES // layer.units)

    def solve(chosen: list[Pair]) -> None:
        prior = weights_for_offsets(layer, kernel)
        for start in range(0, layer.in_channels, width):
            _regress(layer, slice(start, start + width), chosen, prior)

    optimizer = torch.optim.Adam([layer.offset], betas=(0.6, 0.9), eps=1e-20)
    for step in range(_STEPS):
        solve(parts[step % len(parts)])
        optimizer.param_groups[0]["lr"] = _OFFSET_RATE * max(layer.dilation) * (1 - step / _STEPS)
        optimizer.zero_grad()
        with torch.enable_grad():
            for inputs, wanted in parts[(step + 1) % len(parts)]:
                loss = (layer(inputs) - wanted).square().sum((0, 2, 3)) @ importance
                loss.backward(inputs=[layer.offset])
        optimizer.step()
        layer.offset.clamp_(-(layer.max_offset or torch.inf), layer.max_offset)
    solve(every := [pair for part in parts for pair in part])
    actual = torch.cat([_rows(layer(x)) for x, _ in every[:8]], 1)
    wanted = torch.cat([_rows(y) for _, y in every[:8]], 1)
    variance = wanted.var(1, correction=0).mean().clamp(min=1e-20)
    return 1 - float((actual - wanted).square().mean() / variance)
