"""A device that computes on the CPU, but is as strict as a GPU, and counts the host's waits.

Importing it changes torch for good, so its checks run in a process of their own.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from dau_seg.ops import _library

_setup_privateuseone_for_python_backend("pretend")
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16]
DEVICE = torch.device("pretend", 0)
COUNTS = Counter()  # "reads" by the host, and blocking "copies" from it, and "launches"
aten = torch.ops.aten
# Their results' shapes or values must reach the host before it can go on.
READING = {aten._local_scalar_dense, aten.nonzero, aten.bincount, aten._unique2, aten.masked_select}
READING |= {aten.equal, aten.is_nonzero, aten.item}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        layout = dict(strides=values.stride(), storage_offset=values.storage_offset())
        remote = cls._make_wrapper_subclass(
            cls, values.shape, **layout, dtype=values.dtype, device=DEVICE
        )
        remote.held = values
        return remote

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, *unused):
        return Remote(inner["held"])

    def __repr__(self):
        return f"Remote({self.held})"

    def numpy(self):
        raise TypeError("can't convert a pretend tensor to numpy; use Tensor.cpu() first")

    def tolist(self):
        return self.cpu().tolist()


def _run(func, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    has_remote, target = any(isinstance(t, Remote) for t in tensors), kwargs.get("device")
    is_remote = has_remote if target is None else torch.device(target).type == DEVICE.type
    if not (has_remote or is_remote):
        return func(*args, **kwargs)
    if func.namespace == "dau_seg":  # look inside it
        with OnDevice():
            return (_library.run_backward if "backward" in func.name() else _library.run_forward)(
                *args
            )
    kind, local = func.overloadpacket, [t for t in tensors if not isinstance(t, Remote) and t.dim()]
    if kind in (aten._to_copy, aten.copy_, aten.to):
        source = args[1] if kind is aten.copy_ else args[0]
        is_remote = isinstance(args[0], Remote) if kind is aten.copy_ else is_remote
        is_queued = kwargs.get("non_blocking") or (kind is aten.copy_ and any(args[2:]))
        if isinstance(source, Remote) != is_remote and not (is_remote and is_queued):
            COUNTS["copies" if is_remote else "reads"] += 1
    elif local and kind in INDEXING and isinstance(args[0], Remote):
        COUNTS["copies"] += 1
    elif local and has_remote:
        raise RuntimeError(f"{func}: expected all tensors to be on the same device")
    if kind is aten.histc and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError("histc has no deterministic implementation")
    COUNTS["launches"] += not func.is_view
    by_mask = kind in INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
    COUNTS["reads"] += kind in READING or by_mask
    plain_args, plain_kwargs = tree_map_only(Remote, lambda t: t.held, (args, kwargs))
    result = func(*plain_args, **plain_kwargs | ({"device": "cpu"} if target else {}))
    if not is_remote or (not func._schema.returns):
        return result
    result = tree_map_only(torch.Tensor, Remote, result)
    return return_and_correct_aliasing(func, args, kwargs, result) if has_remote else result


class OnDevice(TorchDispatchMode):
    """Also catches the calls that only name the device."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


# torch.tensor(..., device=...) goes past any mode.
_kernels = torch.library.Library("aten", "IMPL")


def _empty_strided(size, stride, dtype=None, **unused):
    return Remote(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def _copy_from(source, target, non_blocking=False):
    COUNTS["copies"] += 1
    target.held.copy_(source)
    return target


_kernels.impl("empty_strided", _empty_strided, "PrivateUse1")
_kernels.impl("_copy_from", _copy_from, "PrivateUse1")
