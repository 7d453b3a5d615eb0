"""A quick fit for a wide layer with shared offsets, which is linear in its samples.

Such a fit is limited by the images that it sees, and not by where the units lie. So they are
spread over the kernel at random, and the time goes into many images.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..ops import (
    DAUConv2d,
    Sample,
    StopForward,
    conv_arguments,
    record,
    replace_module,
    scaled_offset,
    start_from_weights,
    work_of,
)
from ._distill import Views
from ._layers import Finish, LayerSpec, new_layer

_RIDGE = 0.2  # holds the weights near those that need no images
_SAMPLES_AT_ONCE = 4096  # of each pixel; the covariance has the square of it
_PIXELS_AT_ONCE, _BLOCK = 2048, 512
_SIDE, _LEAST_VIEWS, _MOST_VIEWS, _VIEWS_OF_ONE = 208, 24, 192, 8
_WORK = 5e11  # multiply-adds of one pass over all views; the fit takes three to four times that


def _sampler(layer: DAUConv2d, channels: slice) -> DAUConv2d:
    """A depthwise layer that gives the value under each unit of these channels."""
    offset = scaled_offset(layer)[0, channels]
    count = len(offset)
    geometry: Any = count, count * layer.units, *conv_arguments(layer)[2:6], count, False
    with torch.random.fork_rng([]):
        sampler = DAUConv2d(*geometry, units=1, sigma=0)
    sampler.to(offset.device).offset.copy_(offset.reshape(sampler.offset.shape))
    sampler.weight.fill_(1)
    return sampler


def _rows(maps: Tensor) -> Tensor:
    return maps.float().transpose(0, 1).flatten(1)


def _correct(layer: DAUConv2d, channels: slice, inputs: Tensor, missing: Tensor) -> None:
    """Change these channels' weights, so that the output gains what is ``missing``."""
    sampler = _sampler(layer, channels)
    size, at_once = sampler.out_channels, max(1, _PIXELS_AT_ONCE // missing[0, 0].numel())
    xx, xy = (layer.offset.new_zeros(size, n) for n in (size, layer.out_channels))
    for images, wanted in zip(inputs.split(at_once), missing.split(at_once), strict=True):
        x = _rows(sampler(images[:, channels].float().contiguous()))
        for end in range(_BLOCK, size + _BLOCK, _BLOCK):  # Cholesky reads the lower half alone
            xx[end - _BLOCK : end, :end].addmm_(x[end - _BLOCK : end], x[:end].T)
        xy.addmm_(x, _rows(wanted).T)
    power = xx.diagonal()
    power += _RIDGE * (power + 0.1 * power.mean()) + 1e-20
    change = torch.cholesky_solve(xy, torch.linalg.cholesky(xx))
    layer.weight[:, channels] += change.T.unflatten(1, (-1, layer.units))


@torch.no_grad()
def fit_layer(
    name: str, layer: DAUConv2d, conv: nn.Conv2d, inputs: Tensor, wanted: Tensor
) -> float:
    """Make ``layer`` take ``inputs`` to ``wanted``. Returns the share of the variance explained."""
    if not (inputs.sum().isfinite() and wanted.sum().isfinite()):
        raise InputError(f"{name}: its inputs are not finite. Check the weights and images.")
    start_from_weights(layer, conv.weight, conv.bias)
    step = max(1, _SAMPLES_AT_ONCE // layer.units)
    for start in range(0, layer.in_channels, step):
        _correct(layer, slice(start, start + step), inputs, wanted - layer.forward(inputs))
    variance = (wanted - wanted.mean((0, 2, 3), keepdim=True)).square().mean()
    return 1 - float((wanted - layer.forward(inputs)).square().mean() / variance.clamp(min=1e-20))


@torch.no_grad()
def fit_in_turn(
    dense: nn.Module,
    converted: nn.Module,
    names: Sequence[str],
    images: Tensor,
    fit: Callable[[str, Any, Tensor, Tensor], Any],
) -> None:
    """Call ``fit(name, layer, inputs, wanted)`` just before each layer runs, in a single pass.

    A layer so gets the inputs that those before it now give, and can make up for their errors.
    """
    parts = zip(*(record(dense, names, batch, 1) for batch in images.split(8)), strict=True)
    wanted = {name: torch.cat(outputs) for name, outputs in zip(names, parts, strict=True)}

    def before(name: str, layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        fit(name, layer, inputs[0], wanted.pop(name))
        if not wanted:
            raise StopForward

    with ExitStack() as hooks, suppress(StopForward):
        for name in names:
            layer = converted.get_submodule(name)
            hooks.enter_context(layer.register_forward_pre_hook(partial(before, name)))
        converted(images)


def fit_quickly(
    dense: nn.Module,
    converted: nn.Module,
    specs: Mapping[str, LayerSpec],
    order: list[str],
    samples: list[Sample],
    finish: Finish,
) -> None:
    """Swap the layers of ``converted``. Each must run once in a pass, and the samples be images."""
    views = Views(samples, dense, _SIDE)
    count = round(_WORK / work_of(dense, views.batch(1)))
    count = min(max(_LEAST_VIEWS, count), _MOST_VIEWS, _VIEWS_OF_ONE * len(samples))
    convs: dict[str, Any] = {name: dense.get_submodule(name) for name in order if name in specs}
    for name, conv in convs.items():
        replace_module(
            converted, converted.get_submodule(name), new_layer(name, conv, *specs[name])
        )

    def fit(name: str, layer: DAUConv2d, inputs: Tensor, wanted: Tensor) -> None:
        finish(name, layer, fit_layer(name, layer, convs[name], inputs, wanted))

    fit_in_turn(dense, converted, list(convs), views.batch(count), fit)
