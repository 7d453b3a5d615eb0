"""Tries a backend against the portable one before it is trusted."""

from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from . import _portable
from ._geometry import Call, Geometry

# Between them they meet every kernel and both windows, with and without a stride.
_CASES = (
    (Call(Geometry(3, 5, 19, 21, 9, 19, 21, 3, 1, 1, 1), 9, 0.5), 3),
    (Call(Geometry(2, 8, 20, 17, 8, 10, 9, 2, 1, 2, 2), 8, 0.5), 5),
    (Call(Geometry(1, 3, 19, 21, 4, 19, 21, 2, 1, 1, 1), 4, 0.5), 9),
    (Call(Geometry(2, 4, 13, 18, 4, 13, 18, 2, 2, 1, 1), 4, 0.5), 5),
    (Call(Geometry(2, 4, 13, 18, 8, 7, 18, 2, 1, 2, 1), 2, 0.5), 5),
)
_REINSTALL = "reinstall dau-seg with `pip install --force-reinstall --no-deps --no-cache-dir`"
_OLD_DRIVER = (
    "the NVIDIA driver is older than the CUDA toolkit that built the kernels. Update the driver, "
    f"or put an older nvcc on PATH and {_REINSTALL}."
)
_OTHER_GPU = (
    "the kernels were not built for this GPU. With an nvcc that supports it, "
    f"{_REINSTALL} and `-C cmake.define.DAU_CUDA_ARCHITECTURES=NN`, its compute capability."
)
_CAUSES = {
    "driver version is insufficient": _OLD_DRIVER,
    "unsupported toolchain": _OLD_DRIVER,
    "requires a newer": _OLD_DRIVER,
    "no kernel image": _OTHER_GPU,
    "invalid device function": _OTHER_GPU,
}


def _results(
    kernels: ModuleType, call: Call, spread: float, device: torch.device | str
) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)  # the caller's random numbers stay as they were
    g = call.geometry
    units = g.channels // g.groups, g.units
    shapes = g.input_shape, g.output_shape, (g.filters, *units), (call.blocks, *units, 2)
    input, grad, weight, offset, bias = (
        torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)
        for shape in (*shapes, (g.filters,))
    )
    offset *= spread
    return [
        kernels.forward(call, input, weight, offset, bias),
        *kernels.backward(call, input, grad, weight, offset),
        *kernels.backward(call._replace(gaussian=True), input, grad, weight, offset),
    ]


def _to_report(fault: str) -> str:
    return f"the kernels failed their check ({fault}). Please report it, with `dau-seg --version`."


@cache
def self_check(kernels: ModuleType, device: torch.device) -> str:
    """What went wrong and what to do, or "" if nothing did.

    A lack of memory says nothing about the kernels, so it is raised, and so not remembered.
    """
    for call, spread in _CASES:
        with torch.autocast("cpu", enabled=False):
            expected = _results(_portable, call, spread, "cpu")
        try:
            actual = [result.cpu() for result in _results(kernels, call, spread, device)]
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error):
                raise
            known = [remedy for cause, remedy in _CAUSES.items() if cause in str(error)]
            return known[0] if known else _to_report(str(error))
        tolerance = 1e-2 if call.is_sampled else 1e-3  # the multiply may round to TF32
        for got, wanted in zip(actual, expected, strict=True):
            if not (got - wanted).abs().max() <= tolerance * wanted.abs().max():
                return _to_report("their results differ from the portable backend's")
    return ""
