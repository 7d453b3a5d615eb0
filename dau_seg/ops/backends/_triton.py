"""Any layer on a GPU, with kernels that Triton compiles at first use.

With shared offsets, the samples are one matrix ``[blocks * C/groups * K, N * pixels]``, so each of
the three products is one cuBLAS call. Depthwise and per-filter layers have no product: the same
kernels weigh and add their units.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._geometry import Call, Geometry, Gradients, empty_image
from ._launching import kernels, missing, precision_of_convs
from ._planes import as_planes, blur_into, dense, even, is_in_strips, new_planes
from ._units import Units, unit_gradients

# Samples are drawn a few images at a time. They are kept for the backward pass, unless there are
# too many in all or for each input value: then it draws them again.
_SAMPLES_AT_ONCE, _KEPT_SAMPLES, _KEPT_UNITS = 1 << 26, 1 << 28, 4
_ALIGNED = 8  # values: cuBLAS is fast only where a matrix's rows fill whole 16 bytes

View = tuple[tuple[int, ...], tuple[int, ...]]  # a shape and its strides


def refusal(call: Call) -> str:
    if call.device.type == "cpu" and not missing() and hasattr(kernels().sample, "cache_key"):
        return "on a CPU it needs TRITON_INTERPRET=1"
    return "it has no kernels for float64" if call.dtype == torch.float64 else ""


class _Product(NamedTuple):
    """The operands of a shared layer's products, as views that one ``bmm`` takes.

    There is a matrix for each block, with the maps in channels-last, or else one for each image.
    """

    maps_shape: tuple[int, int, int, int]  # its rows are padded, so that the matrices are aligned
    by_image: bool
    samples: View  # as [N, units, H, W]; in memory, each unit's images follow one another
    weight_matrices: View
    sample_matrices: View
    map_matrices: View
    transposed_weights: View
    transposed_samples: View

    def takes(self, maps: Tensor) -> bool:
        is_laid_out = self.by_image or maps.is_contiguous(memory_format=torch.channels_last)
        return is_laid_out and maps.shape == self.maps_shape

    def new_maps(self, like: Tensor) -> Tensor:
        settings: Any = dict(dtype=like.dtype, device=like.device)
        return torch.empty(self.maps_shape, **settings, memory_format=torch.channels_last)


@lru_cache(maxsize=1024)
def _product(g: Geometry, blocks: int, batch: int, is_planar: bool) -> _Product:
    height, width = g.out_height, even(g.out_width)
    while batch * height * width % _ALIGNED:
        width += 2
    pixels, rows, filters = height * width, g.channels // g.groups * g.units, g.filters // blocks
    total = batch * pixels
    samples = (batch, blocks * rows, height, width), (pixels, total, width, 1)
    # By image, the weights' partial sums must be fewer than the samples.
    suits = blocks == 1 and width == g.out_width and pixels % _ALIGNED == 0 and pixels >= filters
    if by_image := suits and is_planar:
        matrices = [
            ((batch, filters, rows), (0, rows, 1)),
            ((batch, rows, pixels), (pixels, total, 1)),
            ((batch, filters, pixels), (filters * pixels, pixels, 1)),
        ]
    else:
        matrices = [
            ((blocks, filters, rows), (filters * rows, rows, 1)),
            ((blocks, rows, total), (rows * total, total, 1)),
            ((blocks, filters, total), (filters, 1, g.filters)),
        ]
    transposed = [((n, b, a), (s, v, u)) for (n, a, b), (s, u, v) in matrices[:2]]
    return _Product((batch, g.filters, height, width), by_image, samples, *matrices, *transposed)


def _in_parts(call: Call, *batches: Tensor | None) -> Iterable[tuple[Any, ...]]:
    """As many images at a time as have ``_SAMPLES_AT_ONCE``."""
    batch = call.geometry.batch
    if (at_once := max(1, _SAMPLES_AT_ONCE * batch // _sample_count(call))) >= batch:
        return [batches]
    return (
        tuple(None if whole is None else whole[start : start + at_once] for whole in batches)
        for start in range(0, batch, at_once)
    )


def _sample_count(call: Call) -> int:
    g = call.geometry
    return g.batch * call.blocks * g.channels // g.groups * g.units * g.out_height * g.out_width


def _shared_forward(units: Units, input: Tensor, weight: Tensor, output: Tensor) -> None:
    call, weight = units.call, weight.to(input.dtype).contiguous()
    if call.kept is not None:
        call.kept.append(weight)
    may_keep = _sample_count(call) <= min(_KEPT_SAMPLES, _KEPT_UNITS * input.numel())
    for images, maps in _in_parts(call, input, output):
        product = _product(call.geometry, call.blocks, images.shape[0], maps.is_contiguous())
        samples = units.sample(images, images.new_empty_strided(*product.samples))
        result = maps if product.takes(maps) else product.new_maps(maps)
        torch.bmm(
            weight.as_strided(*product.weight_matrices),
            samples.as_strided(*product.sample_matrices),
            out=result.as_strided(*product.map_matrices),
        )
        if result is not maps:
            blur_into(maps, result)
        if may_keep and call.kept is not None:
            call.kept.append(samples)
        del samples


def _shared_backward(
    units: Units, input: Tensor, grad: Tensor, weight: Tensor, grad_input: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    call = units.call
    weight, *kept = call.kept or [weight.to(input.dtype).contiguous()]
    grad_weight: Any = None
    grad_offset: Any = None
    for part, (images, maps, target) in enumerate(_in_parts(call, input, grad, grad_input)):
        product = _product(call.geometry, call.blocks, images.shape[0], maps.is_contiguous())
        maps = maps if product.takes(maps) else blur_into(product.new_maps(maps), maps)
        maps = maps.as_strided(*product.map_matrices)
        scratch = images.new_empty_strided(*product.samples)
        if call.wants_parameters:
            # The forward pass padded its samples as this one does, whatever the memory formats.
            samples = kept[part] if kept else units.sample(images, scratch)
            found = torch.bmm(maps, samples.as_strided(*product.transposed_samples))
            found = found.sum(0, dtype=torch.float32) if product.by_image else found.float()
            grad_weight = grad_weight + found if part else found
            del samples, found
        weights = weight.as_strided(*product.transposed_weights)
        torch.bmm(weights, maps, out=scratch.as_strided(*product.sample_matrices))
        slopes = units.spread(scratch, images, target, call.wants_parameters)
        grad_offset = slopes if grad_offset is None else grad_offset + slopes
        del scratch
    return (grad_weight.view_as(weight), grad_offset) if call.wants_parameters else (None, None)


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    input, output = dense(input), empty_image(input, call.geometry.output_shape)
    if call.blocks < call.geometry.filters:
        with precision_of_convs(call.dtype):
            _shared_forward(Units(call, None, offset), input, weight, output)
    elif is_in_strips(output):
        Units(call, weight, offset).sample(input, output)
    else:
        blur_into(output, Units(call, weight, offset).sample(input, new_planes(output)))
    return output if bias is None else output.add_(bias.view(-1, 1, 1))


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    input, grad = dense(input), dense(grad)
    grad_input = torch.empty_like(input) if call.wants_input else None
    if call.blocks < call.geometry.filters:
        with precision_of_convs(call.dtype):
            units = Units(call, None, offset)
            return grad_input, *_shared_backward(units, input, grad, weight, grad_input)
    units, grad = Units(call, weight, offset), as_planes(grad)
    if call.is_depthwise:
        found = units.spread(grad, input, grad_input, call.wants_parameters)
        return grad_input, *unit_gradients([] if found is None else [found], weight)
    if grad_input is not None:
        units.spread(grad, input, grad_input, with_sums=False)
    sums = [units.offset.new_empty(*weight.shape, 3) for _ in call.slope_axes]
    units.correlate(input, grad, sums)
    return grad_input, *unit_gradients(sums, weight)
