"""Any layer on a GPU, with kernels that Triton compiles at first use.

With shared offsets, the samples are one matrix ``[blocks * C/groups * K, N * pixels]``, so each of
the three products is one cuBLAS call. Depthwise and per-filter layers have no product: the same
kernels weigh and add their units.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._geometry import Call, Gradients, are_whole, blur_taps, empty_image, is_channels_last

# A program's planes and rows, and its warps.
_SAMPLE_TILE = dict(PLANES=4, ROWS=16, num_warps=4)
_SPREAD_TILE = dict(PLANES=16, ROWS=8, num_warps=8)
_BLUR_SIDE, _CORRELATE_BLOCK = 64, 512

# Samples are drawn a few images at a time. They are kept for the backward pass, unless there are
# too many in all or for each input value: then it draws them again.
_SAMPLES_AT_ONCE, _KEPT_SAMPLES, _KEPT_UNITS = 1 << 26, 1 << 28, 4

_precision_lock = threading.RLock()


@cache
def kernels(name: str = "sampling") -> Any:
    """Imported at first use, since Triton comes only with torch's builds for GPUs."""
    return import_module(f"dau_seg.ops.backends._{name}_kernels")


@cache
def missing() -> str:
    try:
        kernels()
    except ImportError as error:
        return f"Triton cannot be imported ({error}). It comes with torch's Linux builds for GPUs"
    return ""


def refusal(call: Call) -> str:
    if call.device.type == "cpu" and not missing() and hasattr(kernels().sample, "cache_key"):
        return "on a CPU it needs TRITON_INTERPRET=1"
    return "it has no kernels for float64" if call.dtype == torch.float64 else ""


@contextmanager
def _tf32_products() -> Iterator[None]:
    matmul = torch.backends.cuda.matmul
    # Once `fp32_precision` (from torch 2.9) has been set, reading `allow_tf32` raises.
    name, on = ("fp32_precision", "tf32") if _has_precisions() else ("allow_tf32", True)
    with _precision_lock:  # the setting is the whole process's
        before = getattr(matmul, name)
        setattr(matmul, name, on)
        try:
            yield
        finally:
            setattr(matmul, name, before)


def _has_precisions() -> bool:
    return hasattr(torch.backends.cudnn, "conv")


def precision_of_convs(dtype: torch.dtype) -> AbstractContextManager[None]:
    """By default torch lets a conv use TF32, and a matrix product not."""
    cudnn: Any = torch.backends.cudnn
    uses_tf32 = cudnn.conv.fp32_precision == "tf32" if _has_precisions() else cudnn.allow_tf32
    return _tf32_products() if uses_tf32 and dtype == torch.float32 else nullcontext()


def aligned_matrix(like: Tensor, rows: int, columns: int) -> Tensor:
    """Empty. cuBLAS is fast only where each row starts on 16 bytes."""
    return like.new_empty(rows, -(-columns // 8) * 8)[:, :columns]


def gaussian_arguments(sigma: float) -> tuple[float, float, int]:
    taps = blur_taps(sigma)
    return sigma or 1.0, max(taps), len(taps) // 2


def slope_count(call: Call, offset: Tensor) -> Tensor | None:
    """On the device: 2 while the offsets' gradient is the mean of both slopes, and else 1."""
    return are_whole(offset).int() + 1 if call.two_sided else None


def _dense(images: Tensor) -> Tensor:
    return images if is_channels_last(images) else images.contiguous()


def _blur_into(
    target: Tensor,
    source: Tensor,
    sigma: float = 0.0,
    slope_axis: int | None = None,
    needed: Tensor | None = None,
    add: bool = False,
) -> Tensor:
    """Between any two memory formats. Nothing is done if the device finds ``needed`` false."""
    batch, channels, height, width = source.shape
    grid = batch * -(-channels // _BLUR_SIDE) * -(-height * width // _BLUR_SIDE)
    sizes = channels, height * width, height, width, *gaussian_arguments(sigma)
    for axis in (0, 1) if sigma else (None,):
        result = torch.empty_like(source) if axis == 0 else target
        kernels().blur_axis[(grid,)](
            *(source, result, needed, *sizes),
            AXIS=axis,
            SLOPE=axis is not None and axis == slope_axis,
            ADD=add and result is target,
            SOURCE_LAST=is_channels_last(source),
            TARGET_LAST=is_channels_last(result),
            SIDE=_BLUR_SIDE,
            num_warps=8,
        )
        source = result
    return target


def _planes(
    images: Tensor, sigma: float = 0.0, slope_axis: int | None = None, needed: Tensor | None = None
) -> Tensor:
    """Blurred, and plane by plane: each channel has its own offsets."""
    images = _dense(images)
    if not sigma and images.is_contiguous():
        return images
    return _blur_into(images.new_empty(images.shape), images, sigma, slope_axis, needed)


class _Units(NamedTuple):
    """A layer's units as the kernels take them, and the launches that read them."""

    call: Call
    offset: Tensor
    weight: Tensor | None  # None where a product applies the weights
    chosen: Tensor | None = None  # [F, C, K]: the only units to take

    @classmethod
    def of(
        cls, call: Call, weight: Tensor, offset: Tensor, chosen: Tensor | None = None
    ) -> "_Units":
        is_shared = call.blocks < call.geometry.filters
        own_weight = None if is_shared else weight.float().contiguous()
        return cls(call, offset.float().contiguous(), own_weight, chosen)

    def _lists(self, by_channel: bool) -> tuple[Tensor | None, Tensor | None]:
        """Each filter's or channel's units, with the chosen ones first, and how many those are."""
        if self.chosen is None:
            return None, None
        chosen = (self.chosen.transpose(0, 1) if by_channel else self.chosen).flatten(1)
        order = chosen.to(torch.uint8).argsort(dim=1, descending=True, stable=True)
        return order.contiguous(), chosen.sum(1, dtype=torch.int32)

    def _constants(self) -> dict[str, int]:
        g = self.call.geometry
        return dict(UNITS=g.units, STRIDE_Y=g.stride_y, STRIDE_X=g.stride_x)

    def sample(self, planes: Tensor, target: Tensor) -> Tensor:
        """``target`` is ``[N, units or filters, H, W]``, with any strides on the first two."""
        g, count, tile = self.call.geometry, self.offset.shape[:3].numel(), _SAMPLE_TILE
        is_last = self.weight is not None and is_channels_last(target)
        tile = _SPREAD_TILE if is_last else tile
        group_units = None if self.call.blocks == 1 else count // g.groups
        kernels().sample[(_strips(target, tile, each_plane=True),)](
            *(planes, self.offset, self.weight, *self._lists(by_channel=False), target),
            *(g.channels, g.channels // g.groups, group_units),
            *(target.shape[1], count // target.shape[1]),
            *(g.height, g.width, g.out_height, g.out_width, *target.stride()[:2]),
            TARGET_LAST=is_last,
            **self._constants() | tile,
        )
        return target

    def spread(
        self, grad: Tensor, images: Tensor, target: Tensor | None, own: list[Tensor]
    ) -> Tensor | None:
        """Fill ``target``. With ``own`` images, return each unit's product with them, and slopes.

        These two are in the memory format of ``images``.
        """
        g, count, tile = self.call.geometry, self.offset.shape[:3].numel(), _SPREAD_TILE
        sums = self.offset.new_empty(_strips(images, tile), count, 3) if own else None
        kernels().spread[(_strips(images, tile, each_plane=True),)](
            *(grad, self.offset, self.weight, *self._lists(by_channel=True)),
            slope_count(self.call, self.offset) if own else None,
            *(*own, *[None] * (3 - len(own)), target, sums),
            *(g.channels, g.channels // g.groups, count // g.channels),
            *(g.height, g.width, g.out_height, g.out_width, *grad.stride()[:2]),
            LAST=is_channels_last(images),
            **self._constants() | tile,
        )
        return None if sums is None else sums.sum(0).view(*self.offset.shape[:3], 3)

    def correlate(self, planes: Tensor, grad: Tensor) -> Tensor:
        g, count = self.call.geometry, self.offset.shape[:3].numel()
        sums = self.offset.new_zeros(*self.offset.shape[:3], 3)
        kernels().correlate[(count,)](
            *(planes, grad, self.offset, self.chosen, slope_count(self.call, self.offset), sums),
            *(len(grad), g.channels, g.channels // g.groups, count // g.groups, g.filters),
            *(g.height, g.width, g.out_height, g.out_width),
            BLOCK=_CORRELATE_BLOCK,
            **self._constants(),
        )
        return sums

    def both_gradients(self, images: Tensor, grad: Tensor, target: Tensor | None) -> Tensor | None:
        """The input's gradient and the units' sums, in one reading of ``grad``."""
        call = self.call
        if not call.sigma:
            return self.spread(grad, images, target, [images for _ in call.slope_axes])
        planes = images.new_empty(images.shape)
        own = [_planes(images, call.sigma, axis) for axis in call.slope_axes]
        sums = self.spread(grad, planes, None if target is None else planes, own)
        if target is not None:
            _blur_into(target, planes, call.sigma)
        return sums


def _strips(images: Tensor, tile: dict[str, int], each_plane: bool = False) -> int:
    batch, planes, height, width = images.shape
    count = batch * -(-height // tile["ROWS"]) * -(-width // kernels().COLUMNS.value)
    return count * -(-planes // tile["PLANES"]) if each_plane else count


class _Product(NamedTuple):
    """The operands of a shared layer's products, as views that one ``bmm`` takes."""

    call: Call
    by_image: bool  # a matrix for each image, or else one for each block, in channels-last

    @classmethod
    def for_maps(cls, call: Call, maps: Tensor) -> "_Product":
        """By image, rows must be aligned, and the weights' partial sums fewer than the samples."""
        pixels = maps.shape[2] * maps.shape[3]
        suits = call.blocks == 1 and pixels % 8 == 0 and pixels >= maps.shape[1]
        return cls(call, suits and maps.is_contiguous())

    def takes(self, maps: Tensor) -> bool:
        return self.by_image or maps.is_contiguous(memory_format=torch.channels_last)

    def of(self, maps: Tensor) -> Tensor:
        if self.by_image:
            return maps.flatten(2)
        return maps.transpose(0, 1).view(self.call.blocks, maps.shape[1] // self.call.blocks, -1)

    def weights(self, weight: Tensor, images: int) -> Tensor:
        matrices = weight.reshape(self.call.blocks, -1, weight.shape[1] * weight.shape[2])
        return matrices.expand(images, -1, -1) if self.by_image else matrices


def _new_samples(call: Call, offset: Tensor, images: Tensor) -> Tensor:
    """Empty, as ``[N, units, H, W]``. In memory, each unit's images follow one another."""
    size = len(images), call.geometry.out_height, call.geometry.out_width
    matrix = aligned_matrix(images, offset.shape[:3].numel(), math.prod(size))
    return matrix.unflatten(1, size).transpose(0, 1)


def _channels_last(like: Tensor) -> Tensor:
    return torch.empty_like(like, memory_format=torch.channels_last)


def _images_at_once(call: Call, offset: Tensor) -> tuple[int, bool]:
    """Also whether their samples are few enough to be kept."""
    g, units = call.geometry, offset.shape[:3].numel()
    each = units * g.out_height * g.out_width
    may_keep = each * g.batch <= min(_KEPT_SAMPLES, _KEPT_UNITS * math.prod(g.input_shape))
    return max(1, _SAMPLES_AT_ONCE // each), may_keep


def _shared_forward(units: _Units, input: Tensor, weight: Tensor, output: Tensor) -> None:
    call, (at_once, may_keep) = units.call, _images_at_once(units.call, units.offset)
    for images, maps in zip(input.split(at_once), output.split(at_once), strict=True):
        samples = _new_samples(call, units.offset, images)
        units.sample(_planes(images, call.sigma), samples)
        product = _Product.for_maps(call, maps)
        result = maps if product.takes(maps) else _channels_last(maps)
        with precision_of_convs(call.dtype):
            torch.bmm(
                product.weights(weight, len(maps)), product.of(samples), out=product.of(result)
            )
        if result is not maps:
            _blur_into(maps, result)
        if may_keep and call.kept is not None:
            call.kept.append(samples)
        del samples


def _shared_backward(
    units: _Units, input: Tensor, grad: Tensor, weight: Tensor, grad_input: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    call, (at_once, _) = units.call, _images_at_once(units.call, units.offset)
    grad_weight: Any = None
    sums: Any = None
    for start in range(0, len(input), at_once):
        images, maps = input[start : start + at_once], _dense(grad[start : start + at_once])
        product = _Product.for_maps(call, maps)
        maps = maps if product.takes(maps) else _blur_into(_channels_last(maps), maps)
        scratch = _new_samples(call, units.offset, images)
        if call.wants_parameters:
            kept = call.kept[start // at_once] if call.kept else None
            kept = units.sample(_planes(images, call.sigma), scratch) if kept is None else kept
            with precision_of_convs(call.dtype):
                parts = torch.bmm(product.of(maps), product.of(kept).mT)
            part = parts.sum(0, dtype=torch.float32) if product.by_image else parts.float()
            grad_weight = part if start == 0 else grad_weight + part
            del kept, parts
        with precision_of_convs(call.dtype):
            torch.bmm(
                product.weights(weight, len(maps)).mT, product.of(maps), out=product.of(scratch)
            )
        target = None if grad_input is None else grad_input[start : start + at_once]
        found = units.both_gradients(images, scratch, target)
        sums = found if sums is None else sums + found
        del scratch
    return (
        (grad_weight.view(weight.shape), sums[..., 1:]) if call.wants_parameters else (None, None)
    )


def unit_gradients(sums: list[Tensor], weight: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """From the sums over the blurred input and, for the Gaussian gradient, over its two slopes."""
    if not sums:
        return None, None
    slopes = torch.stack([part[..., 0] for part in sums[1:]], -1) if sums[1:] else sums[0][..., 1:]
    return sums[0][..., 0], slopes * weight.unsqueeze(-1)


def add_chosen_outputs(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, chosen: Tensor, output: Tensor
) -> None:
    """Add some units of a per-filter layer. If there are none, the kernels return at once."""
    needed, units = chosen.any(), _Units.of(call, weight, offset, chosen)
    own = units.sample(_planes(input, call.sigma, needed=needed), output.new_empty(output.shape))
    _blur_into(output, own, needed=needed, add=True)


def per_filter_gradients(
    call: Call,
    input: Tensor,
    grad: Tensor,
    weight: Tensor,
    offset: Tensor,
    grad_input: Tensor | None,
    chosen: Tensor | None = None,
) -> list[Tensor]:
    """Fill ``grad_input``, or add the chosen units' share to it. Returns the units' sums."""
    needed, units = (
        None if chosen is None else chosen.any(),
        _Units.of(call, weight, offset, chosen),
    )
    grad = _planes(grad, needed=needed)
    if grad_input is not None:
        planes = input.new_empty(input.shape)
        units.spread(grad, planes, planes, [])
        _blur_into(grad_input, planes, call.sigma, needed=needed, add=chosen is not None)
    return [
        units.correlate(_planes(input, call.sigma, axis, needed), grad) for axis in call.slope_axes
    ]


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    units, output = _Units.of(call, weight, offset), empty_image(input, call.geometry.output_shape)
    if units.weight is None:
        _shared_forward(units, input, weight.to(input.dtype), output)
    else:
        units.sample(_planes(input, call.sigma), output)
    return output if bias is None else output.add_(bias.view(-1, 1, 1))


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    units, input = _Units.of(call, weight, offset), _dense(input)
    grad_input = empty_image(input, input.shape) if call.wants_input else None
    if units.weight is None:
        return grad_input, *_shared_backward(units, input, grad, weight.to(input.dtype), grad_input)
    if call.is_depthwise:
        found = units.both_gradients(input, _planes(grad), grad_input)
        sums = [] if found is None else [found]
    else:
        sums = per_filter_gradients(call, input, grad, weight, offset, grad_input)
    return grad_input, *unit_gradients(sums, weight)
