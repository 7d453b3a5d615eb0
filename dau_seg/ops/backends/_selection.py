"""Chooses the backend for a call: the first in its device's order that has no reason against it.

A backend is a module with ``forward``, ``backward``, ``refusal(call)``, which says why it cannot
take a call, and ``missing()``, which says why it cannot run at all.
"""

import warnings
from functools import cache
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from . import _frequency, _native_cpu, _native_cuda, _portable, _triton
from ._compiled import how_to_build
from ._geometry import Call, is_capturing
from ._self_check import self_check

BACKENDS = ("auto", "native", "triton", "frequency", "portable")
_MODULES = {
    "C++": _native_cpu,
    "frequency": _frequency,
    "CUDA": _native_cuda,
    "triton": _triton,
    "portable": _portable,
}
_AUTO = {"cpu": ("C++",), "cuda": ("frequency", "CUDA", "triton")}
_NATIVE = {"cpu": ("C++",), "cuda": ("CUDA", "triton")}
_CHECKED = {"cuda"}  # at first use, until such a device has passed the tests


class Choice(NamedTuple):
    name: str
    call: Call
    skipped: dict[str, str]  # with the reasons

    @property
    def kernels(self) -> ModuleType:
        return _MODULES[self.name]

    def __str__(self) -> str:
        chosen = self.name
        if chosen == "frequency":
            tiles = _frequency.tiling(self.call.geometry, self.call.tile_reach)
            chosen += f", in {tiles.y.tiles}x{tiles.x.tiles} tiles for a reach of {tiles.reach}"
        return "\n".join([chosen, *(f"not {n}: {why}" for n, why in self.skipped.items())])


def available_backends(device: torch.device | str = "cpu") -> list[str]:
    """Which of ``"native"`` and ``"portable"`` this installation has for ``device``."""
    native = _NATIVE.get(torch.device(device).type, ())
    has_native = any(not _MODULES[name].missing() for name in native)
    return ["native", "portable"] if has_native else ["portable"]


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _failed_check(name: str, dtype: torch.dtype, offset: Tensor) -> str:
    if (device := offset.device).type not in _CHECKED or is_capturing(offset):
        return ""
    if reason := self_check(_MODULES[name], device, dtype):
        _warn_once(f"The {name} backend is not used on {device}: {reason}")
    return reason


def choose(
    backend: str, call: Call, weight: Tensor, offset: Tensor, is_new_pass: bool = False
) -> Choice:
    skipped: dict[str, str] = {}
    if backend == "portable":
        return Choice(backend, call, skipped)
    is_auto, absent = backend == "auto", ""
    names: tuple[str, ...] = (backend,)
    if is_auto or backend == "native":
        names = (_AUTO if is_auto else _NATIVE).get(call.device.type, ())
    for name in names:
        kernels = _MODULES[name]
        reason = kernels.refusal(call)
        if not reason:
            reason = absent = kernels.missing()
        if kernels is _frequency and is_auto and not reason:
            reason = _frequency.drawback(call)  # by the shapes, before the offsets are read
        if kernels is _frequency and not reason:
            call = call._replace(tile_reach=_frequency.recent_reach(weight, offset, is_new_pass))
            reason = _frequency.drawback(call) if is_auto else ""
        if is_auto and not reason:
            reason = _failed_check(name, call.dtype, offset)
        if not reason:
            return Choice(name, call, skipped)
        skipped[name] = reason
    if not is_auto:
        why = "; ".join(skipped.values()) or "it has no kernels for that device"
        raise (RuntimeError if absent else ValueError)(
            f"backend={backend!r} cannot take this call on {call.device.type}: {why}. "
            "Use backend='auto'."
        )
    if absent:
        _warn_once(f"Using the portable backend, which is the slow one: {absent}.")
    return Choice("portable", call, skipped)


def describe() -> str:
    """What this installation can use."""
    lines = [f"torch {torch.__version__}"]
    if cpu := _native_cpu.library:
        threads = torch.get_num_threads() if cpu.threaded else "no OpenMP, so 1"
        sets = ", ".join(cpu.instruction_sets())
        lines += [
            f"cpu:  native, using {_native_cpu.instruction_set()} (of {sets}), {threads} threads"
        ]
    else:
        lines += [f"cpu:  portable, the slow one; for native kernels, {how_to_build('cpu')}"]
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "torch sees no GPU"
    triton = "no Triton" if _triton.missing() else f"Triton {_triton.kernels().triton.__version__}"
    cuda = _native_cuda.library
    built = f"built for {cuda.architectures}" if cuda else "not built"
    return "\n".join([*lines, f"cuda: {gpu}; {triton}; the optional CUDA kernels are {built}"])
