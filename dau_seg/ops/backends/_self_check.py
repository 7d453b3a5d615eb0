"""Tries a backend against the portable one before it is trusted."""

from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from . import _portable
from ._geometry import Call, Geometry, on_its_device

# With the offsets' spread. Between them they meet every kernel, with and without a stride, and
# both windows of the CUDA kernels. A backend is tried on those that it takes.
_CASES = (
    (Call(Geometry(3, 5, 19, 21, 9, 19, 21, 2, 1, 1, 1), 9, 0.5, tile_reach=4), 3),
    (Call(Geometry(2, 8, 20, 17, 8, 10, 9, 2, 1, 2, 2), 8, 0.5), 5),
    (Call(Geometry(2, 5, 19, 21, 9, 19, 21, 2, 1, 1, 1), 9, 0.5, tile_reach=9), 9),
    (Call(Geometry(2, 4, 13, 18, 4, 13, 18, 2, 4, 1, 1), 4, 0.5), 5),
    (Call(Geometry(2, 4, 13, 40, 8, 13, 40, 4, 1, 1, 1), 1, 0.0), 5),
)
_TOLERANCES = {torch.float32: 1e-2, torch.float16: 1e-2, torch.bfloat16: 5e-2}  # the first for TF32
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
    "C compiler": "Triton needs a C compiler for its launcher. Install gcc, or set CC.",
    "cuda_utils": "Triton could not build its launcher. Install gcc and Python's headers.",
}


def _results(
    kernels: ModuleType,
    call: Call,
    spread: float,
    device: torch.device | str,
    dtype: torch.dtype | None = None,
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
    # The reference gets the same values in float32.
    input, grad = (t.to(call.dtype).to(dtype or call.dtype) for t in (input, grad))
    call = call._replace(gaussian=bool(call.sigma) and spread < 5)
    last = input.contiguous(memory_format=torch.channels_last)
    return [
        kernels.forward(call, input, weight, offset, bias),
        *kernels.backward(call, last, grad, weight, offset),
    ]


def _to_report(fault: str) -> str:
    return f"the kernels failed their check ({fault}). Please report it, with `dau-seg --version`."


@cache
def self_check(kernels: ModuleType, device: torch.device, dtype: torch.dtype) -> str:
    """What went wrong and what to do, or "" if nothing did.

    A lack of memory says nothing about the kernels, so it is raised, and so not remembered.
    """
    for call, spread in _CASES:
        if kernels.refusal(call := call._replace(device=device, dtype=dtype)):
            continue
        with torch.autocast("cpu", enabled=False):
            expected = _results(_portable, call, spread, "cpu", torch.float32)
        try:
            with on_its_device(torch.empty(0, device=device)):
                actual = [result.cpu() for result in _results(kernels, call, spread, device)]
        except Exception as error:  # Triton has kinds of its own
            if isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error):
                raise
            known = [remedy for cause, remedy in _CAUSES.items() if cause in str(error)]
            return known[0] if known else _to_report(str(error))
        for got, wanted in zip(actual, expected, strict=True):
            if not (got - wanted).abs().max() <= _TOLERANCES[dtype] * wanted.abs().max():
                return _to_report("their results differ from the portable backend's")
    return ""
