"""Launches the kernels that read planes at a layer's offsets."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._geometry import Call, Geometry, are_whole, is_channels_last
from ._launching import Launch, ceil_div, kernels
from ._planes import as_planes, blur_into, even, is_in_strips, new_planes

# A program's planes and rows. With 16 planes, a channels-last pixel is a whole memory sector.
_PLANAR_TILE, _CHANNELS_LAST_TILE = (8, 16), (16, 8)
_LIST_BLOCK, _CORRELATE_BLOCK = 1024, 512
_TURNS, _LISTED_TURNS = 1024, 8  # programs for each channel in `correlate`


class _Layer(NamedTuple):
    """All that the launches depend on, apart from the shapes of their images."""

    device: torch.device
    geometry: Geometry
    blocks: int

    @property
    def unit_count(self) -> int:
        g = self.geometry
        return self.blocks * g.channels // g.groups * g.units

    def numbers(self) -> dict[str, int]:
        g = self.geometry
        sizes = dict(channels=g.channels, group_channels=g.channels // g.groups, height=g.height)
        constants = dict(UNITS=g.units, STRIDE_Y=g.stride_y, STRIDE_X=g.stride_x)
        return dict(sizes, out_height=g.out_height, **constants)


def _strip_launch(
    kernel: Any, shape: torch.Size, tile: tuple[int, int], strides: tuple[int, ...], **numbers: Any
) -> tuple[Launch, int]:
    """With the number of strips in the batch. ``strides`` are those of the outputs' side."""
    (batch, planes, height, width), lanes = shape, kernels("strip").LANES.value
    down, across = ceil_div(height, tile[1]), ceil_div(width, 2 * lanes)
    strips, blocks = batch * down * across, ceil_div(planes, tile[0])
    numbers |= dict(plane_blocks=blocks, down=down, across=across, PLANES=tile[0], ROWS=tile[1])
    numbers |= dict(image_step=strides[0] // 2, plane_step=strides[1] // 2)
    return Launch(kernel, (strips * blocks,), tile[0] * lanes // 32, **numbers), strips


@lru_cache(maxsize=1024)
def _sampling(layer: _Layer, shape: torch.Size, strides: tuple[int, ...], is_last: bool) -> Launch:
    g, count = layer.geometry, layer.unit_count
    # A sum over several units holds all its rows in registers.
    is_short = is_last or count > shape[1] or g.stride != (1, 1)
    return _strip_launch(
        kernels().sample,
        shape,
        _CHANNELS_LAST_TILE if is_short else _PLANAR_TILE,
        strides,
        **layer.numbers(),
        group_units=None if layer.blocks == 1 else count // g.groups,
        planes=shape[1],
        plane_units=count // shape[1],
        words=even(g.width) // 2,
        out_width=shape[3],
        out_words=shape[3] // 2,
        LAST=is_last,
    )[0]


@lru_cache(maxsize=1024)
def _spreading(
    layer: _Layer, shape: torch.Size, is_last: bool, grad_width: int, strides: tuple[int, ...]
) -> tuple[Launch, int]:
    return _strip_launch(
        kernels().spread,
        shape,
        _CHANNELS_LAST_TILE,
        strides,
        **layer.numbers(),
        readers=layer.unit_count // shape[1],
        width=shape[3],
        words=shape[3] // 2,
        out_words=grad_width // 2,
        LAST=is_last,
    )


@lru_cache(maxsize=256)
def _correlating(layer: _Layer, is_listed: bool) -> Launch:
    g, readers = layer.geometry, layer.unit_count // layer.geometry.channels
    turns = min(readers, _LISTED_TURNS if is_listed else _TURNS)
    return Launch(
        kernels("per_filter").correlate,
        (g.channels, turns),
        **layer.numbers(),
        batch=g.batch,
        readers=readers,
        turns=turns,
        filters=g.filters,
        width=even(g.width),
        out_width=even(g.out_width),
        BLOCK=_CORRELATE_BLOCK,
    )


@lru_cache(maxsize=256)
def _listing(layer: _Layer, reach: int, by_channel: bool) -> Launch:
    g = layer.geometry
    owners, steps = (g.channels, (1, g.channels)) if by_channel else (g.filters, (g.channels, 1))
    return Launch(
        kernels("per_filter").list_far_units,
        (owners,),
        reach=reach,
        length=layer.unit_count // owners,
        owner_step=steps[0],
        other_step=steps[1],
        UNITS=g.units,
        BLOCK=_LIST_BLOCK,
    )


def slope_count(call: Call, offset: Tensor) -> Tensor | None:
    """On the device: 2 while the offsets' gradient is the mean of both slopes, and else 1."""
    return are_whole(offset).int() + 1 if call.two_sided and call.wants_parameters else None


def as_float32(tensor: Tensor) -> Tensor:
    return (tensor if tensor.dtype == torch.float32 else tensor.float()).contiguous()


class Units:
    """A layer's units as the kernels take them. A unit's *sums* are its two slopes and its product.

    Args:
        weight: None where a matrix product applies the weights.
    """

    def __init__(self, call: Call, weight: Tensor | None, offset: Tensor) -> None:
        self.call, self._layer = call, _Layer(call.device, call.geometry, call.blocks)
        self.weight = None if weight is None else as_float32(weight)
        self.offset = as_float32(offset)
        self._listed: Tensor | None = None
        self._counts: Tensor | None = None
        self.needed: Tensor | None = None  # on the device: whether any unit is listed

    def keep_far(self, reach: int, by_channel: bool) -> "Units":
        """Take only the units beyond ``reach``. If there are none, the kernels return at once."""
        launch = _listing(self._layer, reach, by_channel)
        self._listed = self.offset.new_empty(self._layer.unit_count, dtype=torch.int32)
        self._counts = self._listed.new_empty(launch.grid[0])
        launch(self.offset, self._listed, self._counts)
        self.needed = self._counts.any()
        return self

    def _tables(self) -> tuple[Tensor | None, ...]:
        return self.offset, self.weight, self._listed, self._counts, self.needed

    def sample(self, images: Tensor, target: Tensor) -> Tensor:
        """``target`` is ``[N, units or filters, H, W]``, with any strides on the first two."""
        planes = as_planes(images, self.call.sigma, needed=self.needed)
        is_last = self.weight is not None and is_channels_last(target)
        launch = _sampling(self._layer, target.shape, target.stride(), is_last)
        launch(planes, *self._tables(), target)
        return target

    def spread(
        self,
        grad: Tensor,
        images: Tensor,
        target: Tensor | None,
        with_sums: bool,
        add: bool = False,
    ) -> Tensor | None:
        """Fill ``target`` with the input's gradient and return the sums, reading ``grad`` once."""
        call, result, own = self.call, target, [images] if with_sums else []
        if call.sigma or add or not is_in_strips(images):
            own = [as_planes(images, call.sigma, axis) for axis in call.slope_axes if with_sums]
            result = None if target is None else new_planes(images)
        like: Any = own[0] if own else result
        launch, strips = _spreading(
            self._layer, like.shape, is_channels_last(like), grad.shape[3], grad.stride()
        )
        sums = sides = None
        if with_sums:
            slots, sides = 2 if self.weight is None else 3, slope_count(call, self.offset)
            sums = self.offset.new_empty((strips, *self.offset.shape[:3], slots))
        launch(grad, *self._tables(), sides, *(*own, None, None, None)[:3], result, sums)
        if target is not None and result is not None and result is not target:
            blur_into(target, result, call.sigma, needed=self.needed, add=add)
        return None if sums is None else sums.sum(0)

    def correlate(self, images: Tensor, grad: Tensor, sums: list[Tensor]) -> None:
        """Write the units' sums over the blurred input and, if asked, over its two slopes."""
        launch = _correlating(self._layer, self._listed is not None)
        sides = slope_count(self.call, self.offset)
        for axis, own in zip(self.call.slope_axes, sums, strict=True):
            planes = as_planes(images, self.call.sigma, axis, self.needed)
            launch(planes, grad, self.offset, self._listed, self._counts, sides, own)


def unit_gradients(sums: list[Tensor], weight: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """From the sums over the blurred input and, for the Gaussian gradient, over its two slopes."""
    if not sums:
        return None, None
    slopes = torch.stack([part[..., 2] for part in sums[1:]], -1) if sums[1:] else sums[0][..., :2]
    return sums[0][..., 2], slopes * weight.unsqueeze(-1)
