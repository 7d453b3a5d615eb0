"""Registers the operator and its backward operator with ``torch.library``."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.flop_counter import register_flop_formula

from .backends import (
    Call,
    Geometry,
    choose,
    empty_image,
    memory_format,
    offset_blocks,
    without_autocast,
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


def call_for(input: Tensor, weight: Tensor, offset: Tensor, settings: Settings) -> Call:
    (filters, _, units), s = weight.shape, settings
    size = _output_size(input, s)
    return Call(
        Geometry._make((*input.shape, filters, *size, units, s.groups, *s.stride)),
        offset_blocks(weight.shape, len(offset), s.groups),
        s.sigma,
        s.reach,
        s.gaussian,
        two_sided=s.two_sided,
        device=input.device,
        dtype=input.dtype,
    )


def _like(image: Tensor, result: Tensor) -> Tensor:
    # Detached, since autograd forbids changing a view in place, as the next ReLU will.
    return result.to(image.dtype).contiguous(memory_format=memory_format(image)).detach()


@contextmanager
def _on_its_device(tensor: Tensor) -> Iterator[None]:
    """Kernels are launched on the current GPU, whichever holds their tensors."""
    with without_autocast(tensor), torch.cuda.device_of(tensor):
        yield


def _output_size(input: Tensor, s: Settings) -> list[int]:
    return [
        (input.shape[2 + i] + s.size_change[i] + s.stride[i] - 1) // s.stride[i] for i in (0, 1)
    ]


def _for_each_block(offset: Tensor, blocks: int) -> Tensor:
    return offset if len(offset) == blocks else offset.repeat_interleave(blocks // len(offset), 0)


def run_forward(
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None,
    *arguments: Any,
    kept: list[Tensor] | None = None,
) -> Tensor:
    call = call_for(input, weight, offset, settings := Settings(*arguments))._replace(kept=kept)
    if 0 in call.geometry:
        output = input.new_zeros(call.geometry.output_shape)
        return _like(input, output if bias is None else output + bias.view(-1, 1, 1))
    with _on_its_device(input):
        choice = choose(settings.backend, call, weight, offset, is_new_pass=True)
        offset = _for_each_block(offset, call.blocks)
        return _like(input, choice.kernels.forward(choice.call, input, weight, offset, bias))


def _fake_forward(
    input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None, *arguments: Any
) -> Tensor:
    size = _output_size(input, Settings(*arguments))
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
    grad: Tensor,
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    wanted: Sequence[bool],
    *arguments: Any,
    kept: list[Tensor] | None = None,
) -> tuple[Tensor, ...]:
    call = call_for(input, weight, offset, settings := Settings(*arguments))
    if 0 in call.geometry:
        return tuple(t.zero_() for t in _fake_backward(grad, input, weight, offset, wanted))
    call = call._replace(wants_input=wanted[0], wants_parameters=wanted[1], kept=kept)
    with _on_its_device(input):
        choice = choose(settings.backend, call, weight, offset)
        tensors = input, grad, weight, _for_each_block(offset, call.blocks)
        grad_input, grad_weight, grad_offset = choice.kernels.backward(choice.call, *tensors)
    grad_input = _like(input, grad_input) if call.wants_input else input.new_empty(0)
    if not call.wants_parameters:
        return grad_input, weight.new_empty(0), offset.new_empty(0)
    if call.blocks != len(offset):
        grad_offset = grad_offset.unflatten(0, (len(offset), -1)).sum(1)
    grad_weight, grad_offset = grad_weight.to(weight.dtype), grad_offset.to(offset.dtype)
    return grad_input, grad_weight.contiguous(), grad_offset.contiguous()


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
