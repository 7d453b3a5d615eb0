"""Registers the operator and its two backward operators with ``torch.library``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._backends import choose
from ._geometry import Geometry, is_channels_last


def _geometry(
    input_shape: Sequence[int],
    weight: Tensor,
    output_size: Sequence[int],
    stride: Sequence[int],
    groups: int,
) -> Geometry:
    filters, _, units = weight.shape
    return Geometry._make((*input_shape, filters, *output_size, units, groups, *stride))


def _memory_format(image: Tensor) -> torch.memory_format:
    """As with ``conv2d``, channels-last in gives channels-last out."""
    return torch.channels_last if is_channels_last(image) else torch.contiguous_format


def _like(image: Tensor, result: Tensor) -> Tensor:
    return result.to(image.dtype).contiguous(memory_format=_memory_format(image))


def _output_size(input: Tensor, size_change: Sequence[int], stride: Sequence[int]) -> list[int]:
    return [(input.shape[2 + i] + size_change[i] + stride[i] - 1) // stride[i] for i in (0, 1)]


# Spelled out because an inferred schema has SymInt[], which torch.jit.trace cannot record.
_SCHEMA = (
    "(Tensor input, Tensor weight, Tensor offset, Tensor? bias, int[] size_change, int[] stride, "
    "int groups, float sigma, bool gaussian, str backend) -> Tensor"
)


@torch.library.custom_op("dau_seg::conv2d", mutates_args=(), schema=_SCHEMA)
def conv2d(
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None,
    size_change: Sequence[int],
    stride: Sequence[int],
    groups: int,
    sigma: float,
    gaussian: bool,
    backend: str,
) -> Tensor:
    g = _geometry(input.shape, weight, _output_size(input, size_change, stride), stride, groups)
    kernels = choose(backend, input.device, input.dtype)
    if 0 in g:
        output = input.new_zeros(g.output_shape)
        return _like(input, output if bias is None else output + bias.view(-1, 1, 1))
    with torch.autocast(input.device.type, enabled=False):
        return _like(input, kernels.forward(g, sigma, input, weight, offset, bias))


@torch.library.custom_op("dau_seg::conv2d_input_grad", mutates_args=())
def conv2d_input_grad(
    grad_output: Tensor,
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    stride: Sequence[int],
    groups: int,
    sigma: float,
    backend: str,
) -> Tensor:
    g = _geometry(input.shape, weight, grad_output.shape[2:], stride, groups)
    if 0 in g:
        return _like(input, input.new_zeros(input.shape))
    kernels = choose(backend, input.device, input.dtype)
    with torch.autocast(input.device.type, enabled=False):
        return _like(input, kernels.input_grad(g, sigma, grad_output, weight, offset))


@torch.library.custom_op("dau_seg::conv2d_parameter_grad", mutates_args=())
def conv2d_parameter_grad(
    grad_output: Tensor,
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    stride: Sequence[int],
    groups: int,
    sigma: float,
    gaussian: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    g = _geometry(input.shape, weight, grad_output.shape[2:], stride, groups)
    if 0 in g:
        return weight.new_zeros(weight.shape), offset.new_zeros(offset.shape)
    kernels = choose(backend, input.device, input.dtype)
    with torch.autocast(input.device.type, enabled=False):
        grads = kernels.parameter_grad(g, sigma, gaussian, input, grad_output, weight, offset)
    return grads[0].to(weight.dtype).contiguous(), grads[1].to(offset.dtype).contiguous()


def _empty_like(image: Tensor, shape: Sequence[int]) -> Tensor:
    layout = _memory_format(image)
    return torch.empty(shape, dtype=image.dtype, device=image.device, memory_format=layout)


@conv2d.register_fake
def _fake_conv2d(
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None,
    size_change: Sequence[int],
    stride: Sequence[int],
    *settings: Any,
) -> Tensor:
    return _empty_like(
        input, (input.shape[0], weight.shape[0], *_output_size(input, size_change, stride))
    )


@conv2d_input_grad.register_fake
def _fake_input_grad(grad_output: Tensor, input: Tensor, *rest: Any) -> Tensor:
    return _empty_like(input, input.shape)


@conv2d_parameter_grad.register_fake
def _fake_parameter_grad(
    grad_output: Tensor, input: Tensor, weight: Tensor, offset: Tensor, *settings: Any
) -> tuple[Tensor, Tensor]:
    return weight.new_empty(weight.shape), offset.new_empty(offset.shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    input, weight, offset, bias, _, *ctx.settings = inputs
    ctx.bias_dtype = None if bias is None else bias.dtype
    # The blur is cheap to repeat, and the layer before usually keeps the input alive anyway.
    ctx.save_for_backward(input, weight, offset)


def _backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
    stride, groups, sigma, gaussian, backend = ctx.settings
    needs_input, needs_weight, needs_offset = ctx.needs_input_grad[:3]
    common = (grad_output, *ctx.saved_tensors, stride, groups, sigma)
    grad_input = grad_weight = grad_offset = grad_bias = None
    # The parameters go first: their scratch memory is free again before grad_input is allocated.
    if needs_weight or needs_offset:
        grad_weight, grad_offset = conv2d_parameter_grad(
            *common, gaussian and needs_offset, backend
        )
    if needs_input:
        grad_input = conv2d_input_grad(*common, backend)
    if ctx.bias_dtype is not None and ctx.needs_input_grad[3]:
        grad_bias = grad_output.sum((0, 2, 3), dtype=ctx.bias_dtype)
    return grad_input, grad_weight, grad_offset, grad_bias, *[None] * 6


conv2d.register_autograd(_backward, setup_context=_save)
