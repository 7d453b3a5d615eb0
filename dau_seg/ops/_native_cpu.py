"""The native backend on the CPU: hands contiguous float32 arrays to ``csrc/cpu``."""

import os
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ._geometry import Geometry, blur_taps, derivative_taps

try:
    # After torch, so that both use torch's OpenMP runtime and one thread pool.
    library: Any = import_module("dau_seg.ops._cpu")
    load_error = ""
except ImportError as error:
    library, load_error = None, str(error)

# Tests force "PACKED" and "PLANES", since small inputs would otherwise meet only one of them.
_route = "CHEAPEST"


def instruction_set() -> str:
    """The fastest kernels that this CPU runs, or those that ``DAU_SEG_CPU`` names."""
    supported: list[str] = library.instruction_sets()
    name = os.environ.get("DAU_SEG_CPU") or supported[0]
    if name not in supported:
        raise ValueError(
            f"DAU_SEG_CPU={name!r} is not available on this CPU. Unset it, or use one of {supported}."
        )
    return name


def _array(tensor: Tensor) -> Tensor:
    return tensor.detach().to(torch.float32, memory_format=torch.contiguous_format).contiguous()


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
    return output


def input_grad(
    g: Geometry, sigma: float, grad_output: Tensor, weight: Tensor, offset: Tensor
) -> Tensor:
    grad = _empty(g.input_shape)
    _layer(g, sigma, weight, offset).input_grad(_array(grad_output), grad)
    return grad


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
