"""Registers the operator and its backward operator with ``torch.library``."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import register_flop_formula

from .backends import Call, Geometry, is_channels_last, kernels_for, offset_blocks, without_autocast

_NUDGE = 2**-10


def _geometry(
    input: Tensor, weight: Tensor, output_size: Sequence[int], stride: Sequence[int], groups: int
) -> Geometry:
    filters, _, units = weight.shape
    return Geometry._make((*input.shape, filters, *output_size, units, groups, *stride))


def _memory_format(image: Tensor) -> torch.memory_format:
    """As with ``conv2d``, channels-last in gives channels-last out."""
    return torch.channels_last if is_channels_last(image) else torch.contiguous_format


def _like(image: Tensor, result: Tensor) -> Tensor:
    # Detached, since autograd forbids changing a view in place, as the next ReLU will.
    return result.to(image.dtype).contiguous(memory_format=_memory_format(image)).detach()


def _empty_like(image: Tensor, shape: Sequence[int]) -> Tensor:
    layout = _memory_format(image)
    return torch.empty(shape, dtype=image.dtype, device=image.device, memory_format=layout)


def _output_size(input: Tensor, size_change: Sequence[int], stride: Sequence[int]) -> list[int]:
    return [(input.shape[2 + i] + size_change[i] + stride[i] - 1) // stride[i] for i in (0, 1)]


def _for_each_block(offset: Tensor, blocks: int) -> Tensor:
    return offset if len(offset) == blocks else offset.repeat_interleave(blocks // len(offset), 0)


def run_forward(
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
    reach: float = 0.0,
    two_sided: bool = False,
) -> Tensor:
    g = _geometry(input, weight, _output_size(input, size_change, stride), stride, groups)
    call = Call(g, offset_blocks(weight.shape, len(offset), groups), sigma, reach)
    kernels = kernels_for(backend, input, call)
    if 0 in g:
        output = input.new_zeros(g.output_shape)
        return _like(input, output if bias is None else output + bias.view(-1, 1, 1))
    with without_autocast(input):
        offset = _for_each_block(offset, call.blocks)
        return _like(input, kernels.forward(call, input, weight, offset, bias))


def _fake_forward(
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None,
    size_change: Sequence[int],
    stride: Sequence[int],
    *settings: Any,
) -> Tensor:
    size = _output_size(input, size_change, stride)
    return _empty_like(input, (input.shape[0], weight.shape[0], *size))


def _fake_backward(
    grad: Tensor, input: Tensor, weight: Tensor, offset: Tensor, wanted: Sequence[bool], *rest: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """A gradient that is not wanted is empty."""
    return (
        _empty_like(input, input.shape) if wanted[0] else input.new_empty(0),
        weight.new_empty(weight.shape if wanted[1] else 0),
        offset.new_empty(offset.shape if wanted[1] else 0),
    )


def run_backward(
    grad: Tensor,
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    wanted: Sequence[bool],
    stride: Sequence[int],
    groups: int,
    sigma: float,
    gaussian: bool,
    backend: str,
    reach: float,
    two_sided: bool = False,
) -> tuple[Tensor, ...]:
    g = _geometry(input, weight, grad.shape[2:], stride, groups)
    if 0 in g:
        return tuple(t.zero_() for t in _fake_backward(grad, input, weight, offset, wanted))
    blocks = offset_blocks(weight.shape, len(offset), groups)
    call = Call(g, blocks, sigma, reach, gaussian, *wanted)
    with without_autocast(input):
        kernels, each = kernels_for(backend, input, call), _for_each_block(offset, blocks)
        grad_input, grad_weight, grad_offset = kernels.backward(call, input, grad, weight, each)
        if two_sided and call.wants_parameters:
            # On a whole pixel the slope is the one to the right. Both sides often lead down, so
            # that alone would trap units there.
            are_whole = (offset == offset.floor()).all()
            if not offset.is_cpu or are_whole:  # elsewhere, looking would make the host wait
                nudged = call._replace(wants_input=False, reach=reach and reach + _NUDGE)
                moved = each.to(torch.promote_types(each.dtype, torch.float32)) - _NUDGE
                left = kernels.backward(nudged, input, grad, weight, moved)[2]
                grad_offset = torch.where(are_whole, (left + grad_offset) / 2, grad_offset)
    grad_input = _like(input, grad_input) if call.wants_input else input.new_empty(0)
    if not call.wants_parameters:
        return grad_input, weight.new_empty(0), offset.new_empty(0)
    if blocks != len(offset):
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
_SETTINGS = "int[] stride, int groups, float sigma, bool gaussian, str backend, float reach"
_FORWARD = (
    "(Tensor input, Tensor weight, Tensor offset, Tensor? bias, int[] size_change, "
    f"{_SETTINGS}=0., bool two_sided=False) -> Tensor"
)
_BACKWARD = (
    "(Tensor grad, Tensor input, Tensor weight, Tensor offset, bool[] wanted, "
    f"{_SETTINGS}, bool two_sided=False) -> (Tensor, Tensor, Tensor)"
)


def _register(name: str, *, may_wait: bool) -> tuple[Any, Any]:
    unsafe = getattr(torch.Tag, "cudagraph_unsafe", None)  # from torch 2.8
    tags: dict[str, Any] = dict(tags=(unsafe,)) if may_wait and unsafe is not None else {}
    operators = []
    for suffix, function, schema, fake, flops, batches in (
        ("", run_forward, _FORWARD, _fake_forward, _forward_flops, True),
        ("_backward", run_backward, _BACKWARD, _fake_backward, _backward_flops, False),
    ):
        operator: Any = torch.library.custom_op(
            f"dau_seg::{name}{suffix}", function, mutates_args=(), schema=schema, **tags
        )
        operator.register_fake(fake)
        operator.register_vmap(_mapped(operator, batches))
        register_flop_formula(getattr(torch.ops.dau_seg, name + suffix))(flops)
        operators.append(operator)
    return operators[0], operators[1]


# Per-filter offsets without a bound may be read by the host, which a CUDA graph cannot replay.
conv2d, conv2d_backward = _register("conv2d", may_wait=True)
queued_conv2d, queued_conv2d_backward = _register("queued_conv2d", may_wait=False)
OPERATOR_NAMES = ("dau_seg::conv2d", "dau_seg::queued_conv2d")
