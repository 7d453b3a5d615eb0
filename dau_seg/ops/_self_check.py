"""Tries a backend against the portable one before it is trusted."""

from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from . import _portable
from ._geometry import Geometry

# Between them they meet the tiled and the direct kernels, with and without a stride.
_CASES = (
    Geometry(3, 5, 19, 21, 9, 19, 21, 3, 1, 1, 1),
    Geometry(2, 8, 20, 17, 8, 10, 9, 2, 1, 2, 2),
    Geometry(2, 4, 13, 18, 4, 13, 18, 2, 4, 1, 1),
)


def _results(kernels: ModuleType, g: Geometry, device: torch.device | str) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)  # the caller's random numbers stay as they were
    units = (g.filters, g.channels // g.groups, g.units)
    input, grad, weight, offset, bias = (
        torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)
        for shape in (g.input_shape, g.output_shape, units, (*units, 2), (g.filters,))
    )
    offset *= 5
    return [
        kernels.forward(g, 0.5, input, weight, offset, bias),
        kernels.input_grad(g, 0.5, grad, weight, offset),
        *kernels.parameter_grad(g, 0.5, False, input, grad, weight, offset),
        *kernels.parameter_grad(g, 0.5, True, input, grad, weight, offset),
    ]


@cache
def self_check(kernels: ModuleType, device: torch.device) -> str:
    """What went wrong, or "" if nothing did."""
    for g in _CASES:
        with torch.autocast("cpu", enabled=False):
            expected = _results(_portable, g, "cpu")  # a GPU might round its convs to TF32
        try:
            actual = [result.cpu() for result in _results(kernels, g, device)]
        except RuntimeError as error:
            return str(error)
        for got, wanted in zip(actual, expected, strict=True):
            if not (got - wanted).abs().max() <= 1e-3 * wanted.abs().max():
                return "their results differ from the portable backend's"
    return ""
