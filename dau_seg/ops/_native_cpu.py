"""The native backend on the CPU: hands contiguous float32 arrays to ``csrc/cpu``."""

import os
from typing import Any

import torch
from torch import Tensor

from ._compiled import load_compiled
from ._geometry import Geometry, blur_taps, derivative_taps, is_channels_last

library, load_error = load_compiled("_cpu")

# Tests force "PACKED" and "PLANES", since small inputs would otherwise meet only one of them.
_route = "CHEAPEST"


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


def _layer(g: Geometry, sigma: float, weight: Tensor, offset: Tensor) -> Any:
    settings = instruction_set(), torch.get_num_threads(), library.Route[_route]
    return library.Layer(g, _array(weight), _array(offset), blur_taps(sigma), *settings)


def forward(
    g: Geometry, sigma: float, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    output = _empty(g.output_shape)
    layer = _layer(g, sigma, weight, offset)
    layer.forward(_array(input), None if bias is None else _array(bias), output)
    return _in_layout_of(input, output)


def input_grad(
    g: Geometry, sigma: float, grad_output: Tensor, weight: Tensor, offset: Tensor
) -> Tensor:
    grad = _empty(g.input_shape)
    _layer(g, sigma, weight, offset).input_grad(_array(grad_output), grad)
    return _in_layout_of(grad_output, grad)


def parameter_grad(
    g: Geometry,
    sigma: float,
    gaussian: bool,
    input: Tensor,
    grad_output: Tensor,
    weight: Tensor,
    offset: Tensor,
) -> tuple[Tensor, Tensor]:
    grads = _empty(weight.shape), _empty(offset.shape)
    derivative = derivative_taps(sigma) if gaussian else ()
    layer = _layer(g, sigma, weight, offset)
    layer.parameter_grad(_array(input), _array(grad_output), derivative, *grads)
    return grads
