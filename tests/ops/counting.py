"""Counts what a step on a GPU would launch, move and hold, with tensors that have no data."""

import math
import weakref
from collections import Counter
from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dau_seg.ops import _autograd
from dau_seg.ops.backends import _frequency, _launching, _selection


def _tensors(*values):
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


class Counts(TorchDispatchMode):
    """A launch is taken to move each of its tensors once. One that the device skips moves none."""

    def __init__(self):
        super().__init__()
        self.launches, self.moved, self.held, self.peak = Counter(), 0, 0, 0
        self.programs, self.matrices = Counter(), []

    def launch(self, name, tensors):
        self.launches[name] += 1
        self.moved += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in set(tensors))

    def _free(self, size):
        self.held -= size

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if not (func.is_view or "empty" in name or name in ("_unsafe_view", "detach")):
            self.launch(name, _tensors(args, kwargs, result))
        if "bmm" in name:
            self.matrices += [(m.shape, m.stride(), m.itemsize) for m in _tensors(args, result)]
        given = {tensor.untyped_storage() for tensor in _tensors(args, kwargs)}
        for storage in {tensor.untyped_storage() for tensor in _tensors(result)} - given:
            self.held += storage.nbytes()
            weakref.finalize(storage, self._free, storage.nbytes())
        self.peak = max(self.peak, self.held)
        return result


@contextmanager
def on_meta_as_on_a_gpu(reach=4):
    """Reading a meta tensor raises, so a step that passes here has not waited for the device."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_autograd, "_is_plain", lambda *tensors: True)
        patch.setattr(_frequency, "read_reach", lambda offset: reach)
        patch.setitem(_selection._AUTO, "meta", ("frequency", "triton"))
        yield


def counted(step, reach=4):
    counts = Counts()

    def launch(self, *arguments):
        tensors, name = _tensors(arguments), self.kernel.__name__
        is_skipped = any(tensor.dtype == torch.bool for tensor in tensors)  # if no unit is far
        counts.launch(name, [] if is_skipped or name == "correlate" else tensors)
        counts.programs[name] += math.prod(self.grid)

    with on_meta_as_on_a_gpu(reach), pytest.MonkeyPatch.context() as patch, counts:
        patch.setattr(_launching.Launch, "__call__", launch)
        step()
    return counts


def training_step(layer, shape, dtype=torch.bfloat16, layout=torch.channels_last):
    def empty(*shape):
        return torch.empty(shape, dtype=dtype, device="meta", memory_format=layout)

    input = empty(*shape).requires_grad_()
    size = (-(-side // stride) for side, stride in zip(shape[2:], layer.stride, strict=True))
    grad = empty(shape[0], layer.out_channels, *size)
    return lambda: torch.autograd.grad(layer(input), [input, *layer.parameters()], grad)
