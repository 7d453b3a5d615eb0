"""The native backend on the CPU: hands contiguous arrays to ``csrc/cpu``."""

import os
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ._compiled import load_compiled, why_missing
from ._geometry import (
    Call,
    Gradients,
    are_whole,
    blur_taps,
    derivative_taps,
    empty_image,
    is_channels_last,
    nudged,
)

library = load_compiled("cpu")

# Tests force "PACKED" and "PLANES", since small inputs would otherwise meet only one of them.
_route = "CHEAPEST"
# A weight's version at the last pass, and a KeptTable. The key is its storage, since
# `Module.to` cannot swap a parameter that has a weak reference.
_kept_tables = WeakIdKeyDictionary()


def missing() -> str:
    return "" if library else why_missing("cpu")


def refusal(call: Call) -> str:
    return "it has no kernels for float64" if call.dtype == torch.float64 else ""


def instruction_set() -> str:
    """The fastest kernels that this CPU runs, or those that ``DAU_SEG_CPU`` names."""
    supported: list[str] = library.instruction_sets()
    name = os.environ.get("DAU_SEG_CPU") or supported[0]
    if name not in supported:
        raise ValueError(
            f"DAU_SEG_CPU={name!r} cannot run on this CPU. Unset it, or use one of {supported}."
        )
    return name


def _array(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().float()
    if tensor.dim() != 4 or not is_channels_last(tensor):
        return tensor.contiguous()
    planar = _empty(tensor.shape)
    _transpose(tensor.flatten(2).mT, planar)
    return planar


def _in_layout_of(image: Tensor, planar: Tensor) -> Tensor:
    if not is_channels_last(image):
        return planar
    result = torch.empty_like(planar, memory_format=torch.channels_last)
    _transpose(planar.flatten(2), result)
    return result


def _transpose(matrices: Tensor, target: Tensor) -> None:
    """Fill the target's memory with ``matrices.mT``, several times faster than ``copy_``."""
    memory = target.as_strided([target.numel()], [1])
    library.transpose(instruction_set(), torch.get_num_threads(), matrices, memory)


def _empty(shape: tuple[int, ...]) -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device="cpu")


def _layer(call: Call, weight: Tensor, offset: Tensor) -> Any:
    settings = instruction_set(), torch.get_num_threads(), library.Route[_route]
    arrays = _array(weight), offset.detach().float().contiguous()
    return library.Layer(call.geometry, *arrays, blur_taps(call.sigma), *settings)


def _kept_table(weight: Tensor) -> Any:
    """For weights that seem unchanged since the last pass, so that training keeps nothing.

    The version misses changes through ``.data``; the kernels compare the values themselves.
    """
    version = None if weight.is_inference() else weight._version
    last, kept = _kept_tables.get(weight.untyped_storage(), (-1, None))
    kept = (kept or library.KeptTable()) if version == last else None
    _kept_tables[weight.untyped_storage()] = version, kept
    return kept


def _blocks(call: Call) -> int:
    return 0 if call.is_depthwise else call.blocks


def _stored_dtype(image: Tensor) -> torch.dtype:
    return torch.bfloat16 if image.dtype == torch.bfloat16 else torch.float32


def _as_stored(image: Tensor) -> tuple[Tensor, bool]:
    """The image's memory, and whether that is in channels-last."""
    values, channels_last = image.detach().to(_stored_dtype(image)), is_channels_last(image)
    values = values.permute(0, 2, 3, 1) if channels_last else values.contiguous()
    return values.view(torch.int16) if values.itemsize == 2 else values, channels_last


def _empty_like(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    return empty_image(image, shape, _stored_dtype(image))


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    layer, shape = _layer(call, weight, offset), call.geometry.output_shape
    bias = None if bias is None else _array(bias)
    if call.is_sampled:
        output = _empty_like(input, shape)
        layer.sampled_forward(_blocks(call), _as_stored(input), bias, _as_stored(output))
        return output
    output = _empty(shape)
    layer.forward(_array(input), bias, output, _kept_table(weight))
    return _in_layout_of(input, output)


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    grad_input, grad_weight, grad_offset = _gradients(call, input, grad, weight, offset)
    if call.two_sided and call.wants_parameters and are_whole(offset):
        left = _gradients(call._replace(wants_input=False), input, grad, weight, nudged(offset))[2]
        grad_offset = (left + grad_offset) / 2
    return grad_input, grad_weight, grad_offset


def _gradients(
    call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor
) -> tuple[Tensor | None, Tensor, Tensor]:
    layer = _layer(call, weight, offset)
    derivative = derivative_taps(call.sigma) if call.gaussian else ()
    grads = [_empty(t.shape if call.wants_parameters else (0,)) for t in (weight, offset)]
    if call.is_sampled:
        grad_input = _empty_like(input, input.shape) if call.wants_input else _empty((0,))
        images = _as_stored(input), _as_stored(grad)
        layer.sampled_backward(_blocks(call), *images, derivative, _as_stored(grad_input), *grads)
        return grad_input, grads[0], grads[1]
    grad = _array(grad)
    # The parameters go first: their scratch memory is free again before grad_input is allocated.
    if call.wants_parameters:
        layer.parameter_grad(_array(input), grad, derivative, *grads)
    if not call.wants_input:
        return None, grads[0], grads[1]
    grad_input = _empty(input.shape)
    layer.input_grad(grad, grad_input)
    del grad
    return _in_layout_of(input, grad_input), grads[0], grads[1]
