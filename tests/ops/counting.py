"""Counts what a step on a GPU would launch, move and hold, with tensors that have no data."""

import weakref
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dau_seg.ops import _autograd
from dau_seg.ops.backends import _frequency, _selection, _triton

KERNELS = "sample", "spread", "correlate", "blur_axis", "waves", "draw_spectrum", "read_spectrum"


def _tensors(*values):
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


class Counts(TorchDispatchMode):
    """A launch is taken to move each of its tensors once. One that the device skips moves none."""

    def __init__(self):
        super().__init__()
        self.launches, self.moved, self.held, self.peak = Counter(), 0, 0, 0
        self._storages = weakref.WeakSet()

    def launch(self, name, tensors):
        self.launches[name] += 1
        self.moved += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in set(tensors))

    def _free(self, size):
        self.held -= size

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if not (func.is_view or "empty" in name or name in ("_unsafe_view", "detach")):
            self.launch(name, _tensors(args, kwargs, result))
        given = {tensor.untyped_storage() for tensor in _tensors(args, kwargs)}
        for storage in {tensor.untyped_storage() for tensor in _tensors(result)} - given:
            self.held += storage.nbytes()
            weakref.finalize(storage, self._free, storage.nbytes())
        self.peak = max(self.peak, self.held)
        return result


@contextmanager
def on_meta_as_on_a_gpu(launch, reach=4):
    """`launch(name, kernel, grid, arguments, keywords)` stands in for each Triton kernel.

    Reading a meta tensor raises, so a step that passes here has not waited for the device.
    """

    class Kernel:
        def __init__(self, name, kernel):
            self.name, self.kernel = name, kernel

        def __getitem__(self, grid):
            return lambda *arguments, **keys: launch(self.name, self.kernel, grid, arguments, keys)

    real = vars(_triton.kernels()) | vars(_triton.kernels("spectrum"))
    stand_ins = SimpleNamespace(**real | {name: Kernel(name, real[name]) for name in KERNELS})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_triton, "kernels", lambda name=None: stand_ins)
        patch.setattr(_autograd, "_is_plain", lambda *tensors: True)
        patch.setattr(_frequency, "read_reach", lambda offset: reach)
        patch.setitem(_selection._AUTO, "meta", ("frequency", "triton"))
        yield


def counted(step, reach=4):
    counts = Counts()

    def launch(name, kernel, grid, arguments, keywords):
        tensors = _tensors(arguments)
        is_for_far_units = any(t.dtype in (torch.bool, torch.int64) for t in tensors)
        counts.launch(name, [] if is_for_far_units else tensors)

    with on_meta_as_on_a_gpu(launch, reach), counts:
        step()
    return counts


def training_step(layer, shape, dtype=torch.bfloat16, layout=torch.channels_last):
    def empty(*shape):
        return torch.empty(shape, dtype=dtype, device="meta", memory_format=layout)

    input = empty(*shape).requires_grad_()
    size = (-(-side // stride) for side, stride in zip(shape[2:], layer.stride, strict=True))
    grad = empty(shape[0], layer.out_channels, *size)
    return lambda: torch.autograd.grad(layer(input), [input, *layer.parameters()], grad)
