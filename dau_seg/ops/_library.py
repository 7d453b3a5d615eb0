"""Registers the operator and its backward operator with ``torch.library``."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor
from torch.utils.flop_counter import register_flop_formula

from .backends import (
    Call,
    Choice,
    Geometry,
    choose,
    empty_image,
    memory_format,
    offset_blocks,
    on_its_device,
)

OPERATOR_NAME = "dau_seg::conv2d"


class Settings(NamedTuple):
    """The operator's arguments after its tensors."""

    size_change: Sequence[int]
    stride: Sequence[int]
    groups: int
    sigma: float
    gaussian: bool
    backend: str
    reach: float = 0.0  # no offset is larger; 0 if unknown
    two_sided: bool = False  # while all offsets are whole, their gradient is the mean of two slopes

    @classmethod
    def of(cls, size_change: Sequence[int], stride: Sequence[int], *others: Any) -> "Settings":
        """From the dispatcher, whose lists could not be a cache's key."""
        return cls(tuple(size_change), tuple(stride), *others)


@lru_cache(maxsize=4096)
def _call(
    input: Size, weight: Size, offset_groups: int, device: Any, dtype: torch.dtype, s: Settings
) -> Call:
    sizes = *input, weight[0], *_output_size(input, s), weight[2], s.groups, *s.stride
    blocks = offset_blocks(weight, offset_groups, s.groups)
    call = Call(Geometry._make(sizes), blocks, s.sigma, s.reach, s.gaussian)
    return call._replace(two_sided=s.two_sided, device=device, dtype=dtype)


def call_for(input: Tensor, weight: Tensor, offset: Tensor, settings: Settings) -> Call:
    return _call(input.shape, weight.shape, offset.shape[0], input.device, input.dtype, settings)


def _as(tensor: Tensor, dtype: torch.dtype, layout: torch.memory_format) -> Tensor:
    converted = tensor if tensor.dtype == dtype else tensor.to(dtype)
    return converted.contiguous(memory_format=layout)


def _like(image: Tensor, result: Tensor) -> Tensor:
    result = _as(result, image.dtype, memory_format(image))
    # Autograd forbids changing a view in place, as the next ReLU will.
    return result.detach() if result._is_view() else result


def _output_size(input: Sequence[int], s: Settings) -> list[int]:
    return [(input[2 + i] + s.size_change[i] + s.stride[i] - 1) // s.stride[i] for i in (0, 1)]


def _for_each_block(offset: Tensor, blocks: int) -> Tensor:
    copies = blocks // offset.shape[0]
    return offset if copies == 1 else offset.repeat_interleave(copies, 0)


def choose_for(
    input: Tensor, weight: Tensor, offset: Tensor, settings: Settings, is_new_pass: bool = True
) -> Choice:
    call = call_for(input, weight, offset, settings)
    backend = "portable" if 0 in call.geometry else settings.backend
    return choose(backend, call, weight, offset, is_new_pass)


def forward_with(
    choice: Choice,
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None,
    kept: list[Tensor] | None = None,
) -> Tensor:
    call = choice.call.keeping(kept)
    if 0 in call.geometry:
        output = input.new_zeros(call.geometry.output_shape)
        return _like(input, output if bias is None else output + bias.view(-1, 1, 1))
    with on_its_device(input):
        offset = _for_each_block(offset, call.blocks)
        return _like(input, choice.kernels.forward(call, input, weight, offset, bias))


def run_forward(
    input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None, *arguments: Any
) -> Tensor:
    choice = choose_for(input, weight, offset, Settings.of(*arguments))
    return forward_with(choice, input, weight, offset, bias)


def _fake_forward(
    input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None, *arguments: Any
) -> Tensor:
    size = _output_size(input.shape, Settings(*arguments))
    return empty_image(input, (input.shape[0], weight.shape[0], *size))


def _fake_backward(
    grad: Tensor, input: Tensor, weight: Tensor, offset: Tensor, wanted: Sequence[bool], *rest: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """A gradient that is not wanted is empty."""
    return (
        empty_image(input, input.shape) if wanted[0] else input.new_empty(0),
        weight.new_empty(weight.shape if wanted[1] else 0),
        offset.new_empty(offset.shape if wanted[1] else 0),
    )


def run_backward(
    grad: Tensor, input: Tensor, weight: Tensor, offset: Tensor, wanted: Sequence[bool], *rest: Any
) -> tuple[Tensor, ...]:
    choice = choose_for(input, weight, offset, Settings.of(*rest), is_new_pass=False)
    return backward_with(choice, grad, input, weight, offset, wanted)


def backward_with(
    choice: Choice,
    grad: Tensor,
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    wanted: Sequence[bool],
    kept: list[Tensor] | None = None,
) -> tuple[Tensor, ...]:
    call = choice.call.keeping(kept)
    if 0 in call.geometry:
        return tuple(t.zero_() for t in _fake_backward(grad, input, weight, offset, wanted))
    if not all(wanted):
        call = call._replace(wants_input=wanted[0], wants_parameters=wanted[1])
    with on_its_device(input):
        tensors = input, grad, weight, _for_each_block(offset, call.blocks)
        grad_input, grad_weight, grad_offset = choice.kernels.backward(call, *tensors)
    grad_input = _like(input, grad_input) if call.wants_input else input.new_empty(0)
    if not call.wants_parameters:
        return grad_input, weight.new_empty(0), offset.new_empty(0)
    if call.blocks != offset.shape[0]:
        grad_offset = grad_offset.unflatten(0, (offset.shape[0], -1)).sum(1)
    plain = torch.contiguous_format
    return grad_input, _as(grad_weight, weight.dtype, plain), _as(grad_offset, offset.dtype, plain)


def multiply_adds(output: Sequence[int], weight: Sequence[int], offset: Sequence[int]) -> int:
    """Four taps for each sample, and one more for each filter that shares it. The blur is free."""
    filters, channels, units = weight
    each = 4 * filters if offset[0] == filters or channels == 1 else 4 * offset[0] + filters
    return output[0] * math.prod(output[2:]) * channels * units * each


def _forward_flops(input: Any, weight: Any, offset: Any, *rest: Any, out_shape: Any) -> int:
    return 2 * multiply_adds(out_shape, weight, offset)


def _backward_flops(
    grad: Any, input: Any, weight: Any, offset: Any, wanted: Any, *rest: Any, out_shape: Any
) -> int:
    return 2 * multiply_adds(grad, weight, offset) * sum(wanted)


def _mapped(operator: Callable[..., Any], batches: bool) -> Callable[..., Any]:
    """The ``vmap`` rule. With ``batches``, inputs that share all else become one batch."""

    def rule(info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        mapped = {i: arguments[i].movedim(d, 0) for i, d in enumerate(dims) if isinstance(d, int)}
        if batches and set(mapped) == {0}:
            output = operator(mapped[0].flatten(0, 1), *arguments[1:])
            return output.unflatten(0, mapped[0].shape[:2]), 0
        results = [
            operator(*(mapped[i][n] if i in mapped else a for i, a in enumerate(arguments)))
            for n in range(info.batch_size)
        ]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return tuple(map(torch.stack, zip(*results, strict=True))), (0, 0, 0)

    return rule


# Spelled out because an inferred schema has SymInt[], which torch.jit.trace cannot record.
_SETTINGS = (
    "int[] size_change, int[] stride, int groups, float sigma, bool gaussian, str backend, "
    "float reach=0., bool two_sided=False"
)
conv2d: Any = torch.library.custom_op(
    OPERATOR_NAME,
    run_forward,
    mutates_args=(),
    schema=f"(Tensor input, Tensor weight, Tensor offset, Tensor? bias, {_SETTINGS}) -> Tensor",
)
conv2d_backward: Any = torch.library.custom_op(
    f"{OPERATOR_NAME}_backward",
    run_backward,
    mutates_args=(),
    schema=f"(Tensor grad, Tensor input, Tensor weight, Tensor offset, bool[] wanted, {_SETTINGS})"
    " -> (Tensor, Tensor, Tensor)",
)
conv2d.register_fake(_fake_forward)
conv2d_backward.register_fake(_fake_backward)
conv2d.register_vmap(_mapped(conv2d, batches=True))
conv2d_backward.register_vmap(_mapped(conv2d_backward, batches=False))
register_flop_formula(torch.ops.dau_seg.conv2d)(_forward_flops)
register_flop_formula(torch.ops.dau_seg.conv2d_backward)(_backward_flops)
