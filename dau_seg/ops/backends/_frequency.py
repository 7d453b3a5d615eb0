"""The paper's layer as matrix products in the frequency domain.

The image is cut into overlapping tiles. For each frequency, the layer is one product of the tiles'
spectra with the kernels' spectrum. The transforms are products too: each axis's blur, tiling and
Fourier transform are one small matrix. A complex number is stored as its real parts after turns of
0, 1/3 and 2/3, so that three real products stand for a complex one.

The tiles' overlap covers a reach that is read from the offsets now and then. Units beyond it are
added one by one, so the result never depends on how recent that reading is.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from . import _triton
from ._geometry import Call, Geometry, Gradients, empty_image, is_capturing
from ._launching import Launch, ceil_div, gaussian_arguments, kernels, precision_of_convs
from ._planes import as_planes, blur_into, dense, new_planes
from ._units import Units, slope_count, unit_gradients

missing = _triton.missing

_MAX_SPECTRUM_BYTES = 1 << 30  # of each; filters and images are taken in parts that fit
_MIN_WIDTH = 64
# The kernels that take one unit at a time do 10 multiply-adds for each unit and output in a step.
# A GPU is taken to do four of those in the time that it moves a byte.
_UNIT_MULTIPLY_ADDS, _MULTIPLY_ADDS_PER_BYTE = 10, 4

_FAR_SHARE, _READ_EVERY = 0.001, 256
_FIRST_REACH, _MAX_REACH = 4, 64
_UNITS_PER_PROGRAM, _WAVES_BLOCK = 512, 32

# By the weight's storage: a reach, and the forward passes since it was read.
_reaches = WeakIdKeyDictionary()


def read_reach(offset: Tensor) -> int:
    """Whole pixels within which all units lie, or all but the farthest thousandth."""
    distance = offset.abs().amax(-1).flatten().nan_to_num(0, 0).clamp(max=_MAX_REACH - 1)
    farthest = distance.topk(1 + int(_FAR_SHARE * len(distance))).values
    return int(torch.minimum(farthest[0], farthest[-1] + 1)) + 1


def recent_reach(weight: Tensor, offset: Tensor, is_new_pass: bool = False) -> int:
    reach, passes = _reaches.get(weight.untyped_storage(), (_FIRST_REACH, _READ_EVERY))
    if passes >= _READ_EVERY and not is_capturing(offset):
        reach, passes = read_reach(offset), 0
    _reaches[weight.untyped_storage()] = reach, passes + is_new_pass
    return reach


class _Axis(NamedTuple):
    size: int
    out_size: int
    tiles: int
    step: int
    period: int

    @classmethod
    def of(cls, size: int, out_size: int, tiles: int, reach: int) -> "_Axis":
        step = -(-out_size // tiles)
        # A single tile's two ends share the zeros around the image.
        period = max(min(size, step + reach), step) + reach if tiles == 1 else step + 2 * reach
        return cls(size, out_size, -(-out_size // step), step, period)

    def aligned(self, is_vertical: bool) -> "_Axis":
        """With a longer period, if need be, so that its matrix's columns fill whole 16 bytes."""
        period = self.period
        while (2 * self.tiles * (period // 2 + 1) if is_vertical else 3 * period) % 8:
            period += 1
        return self._replace(period=period)


class Tiling(NamedTuple):
    y: _Axis
    x: _Axis
    reach: int

    @property
    def rows(self) -> int:
        """Of frequencies. The others mirror them."""
        return self.y.period // 2 + 1

    @property
    def products(self) -> int:
        return self.rows * self.x.period * 3

    @property
    def tiles(self) -> int:
        return self.y.tiles * self.x.tiles

    def values_moved(self, g: Geometry) -> int:
        """In a training step: the kernels' spectrum, the tiles' spectra and the half transforms."""
        maps = g.batch * (3 * g.channels + 2 * g.filters)
        half = self.y.tiles * self.rows * 2 * self.x.size * (self.x.tiles + 2)
        return self.products * (6 * g.channels * g.filters + 2 * self.tiles * maps) + half * maps


@lru_cache(maxsize=256)
def tiling(g: Geometry, reach: int) -> Tiling:
    """The one that moves the fewest values."""
    axes = [
        {_Axis.of(size, out, tiles, reach) for tiles in range(1, min(out // 8, 32) + 2)}
        for size, out in ((g.height, g.out_height), (g.width, g.out_width))
    ]
    choices = (Tiling(y.aligned(True), x.aligned(False), reach) for y in axes[0] for x in axes[1])
    return min(choices, key=lambda choice: (choice.values_moved(g), choice))


def _working_dtype(call: Call) -> torch.dtype:
    """A spectrum can be many times larger than its image, which float16 could not hold."""
    return torch.float32 if call.dtype == torch.float16 else call.dtype


def refusal(call: Call) -> str:
    g = call.geometry
    if call.is_sampled or g.groups > 1 or g.stride != (1, 1):
        return "it needs offsets for each filter, one group and no stride"
    return _triton.refusal(call)


def drawback(call: Call) -> str:
    """Why ``backend="auto"`` passes over this form: for the shapes, and for the reach if known."""
    return _drawback(call.geometry, _working_dtype(call).itemsize, call.tile_reach)


@lru_cache(maxsize=256)
def _drawback(g: Geometry, item: int, reach: int) -> str:
    if g.batch == 1:
        return "the kernels' spectrum costs too much for a batch of one"
    if min(g.channels, g.filters) < _MIN_WIDTH:
        return f"the layer has fewer than {_MIN_WIDTH} channels or filters"
    if not reach:
        return ""
    plan = tiling(g, reach)
    if plan.products * plan.tiles * g.channels * item > _MAX_SPECTRUM_BYTES:
        return "one image's spectrum would take over 1 GB"
    multiply_adds = math.prod(g.output_shape) * g.channels * g.units * _UNIT_MULTIPLY_ADDS
    if plan.values_moved(g) * item * _MULTIPLY_ADDS_PER_BYTE > multiply_adds:
        return f"at a reach of {reach} pixels, its spectra cost more than taking each unit"
    return ""


class _Transform:
    """From maps ``[N, C, H, W]`` to spectra ``[products, tiles * N, C]``, and its adjoint."""

    def __init__(
        self,
        plan: Tiling,
        dtype: torch.dtype,
        device: torch.device,
        sigma: float | None,
        slope_axis: int | None,
    ) -> None:
        """``sigma`` is None for the output's maps, which have no blur and no halo."""
        self.plan, self.dtype, matrices = plan, dtype, []
        for index, (axis, frequencies) in enumerate([(plan.y, plan.rows), (plan.x, plan.x.period)]):
            size = axis.out_size if sigma is None else axis.size
            rows, columns = axis.tiles * frequencies * (2 + index), size * (1 + index)
            matrices.append(torch.empty(columns, rows, dtype=dtype, device=device).T)
            Launch(
                kernels("spectrum").waves,
                (ceil_div(rows, _WAVES_BLOCK), ceil_div(columns, _WAVES_BLOCK)),
                rows=rows,
                size=size,
                step=axis.step,
                period=axis.period,
                frequencies=frequencies,
                halo=0 if sigma is None else plan.reach,
                sign=1 if sigma is None else -1,
                **gaussian_arguments(sigma or 0.0),
                AXIS=index,
                SLOPE=index == slope_axis,
                BLOCK=_WAVES_BLOCK,
            )(matrices[-1])
        self._matrices = [matrices[0], *matrices[1].chunk(plan.x.tiles)]
        self._batches: dict[tuple[int, bool], list[Tensor]] = {}

    def _for_batch(self, batch: int, is_adjoint: bool) -> list[Tensor]:
        """The matrix along y, then one for each tile along x, repeated as ``bmm`` takes them."""
        if (batch, is_adjoint) not in self._batches:
            lines = batch * self.plan.y.tiles * self.plan.rows
            self._batches[batch, is_adjoint] = [
                (matrix.T if is_adjoint else matrix).expand(lines if index else batch, -1, -1)
                for index, matrix in enumerate(self._matrices)
            ]
        return self._batches[batch, is_adjoint]

    def spectra(self, maps: Tensor) -> Tensor:
        batch, channels, height, width = maps.shape
        rows, *columns = self._for_batch(batch, is_adjoint=False)
        lines = maps.to(self.dtype).permute(0, 2, 3, 1).reshape(batch, height, -1)
        half = torch.bmm(rows, lines).view(-1, 2 * width, channels)
        result = half.new_empty(len(columns), *columns[0].shape[:2], channels)
        for matrix, part in zip(columns, result.unbind(), strict=True):
            torch.bmm(matrix, half, out=part)
        products = self.plan.products
        shape = products, batch * self.plan.tiles, channels
        return result.as_strided(shape, (channels, products * channels, 1))

    def maps_of_product(self, spectra: Tensor, kernels: Tensor) -> Tensor:
        (products, tiles, _), channels = spectra.shape, kernels.shape[2]
        rows, *columns = self._for_batch(tiles // self.plan.tiles, is_adjoint=True)
        parts = spectra.new_empty(len(columns), columns[0].shape[0], columns[0].shape[2], channels)
        product = parts.as_strided((products, tiles, channels), (channels, products * channels, 1))
        torch.bmm(spectra, kernels, out=product)
        first, *others = parts.unbind()
        half = torch.bmm(columns[0], first)
        for matrix, part in zip(columns[1:], others, strict=True):
            half.baddbmm_(matrix, part)
        (batch, height, frequencies), width = rows.shape, half.shape[1] // 2
        lines = torch.bmm(rows, half.view(batch, frequencies, -1))
        strides = height * width * channels, 1, width * channels, channels
        return lines.as_strided((batch, channels, height, width), strides)


_kept_transform = lru_cache(maxsize=64)(_Transform)


@lru_cache(maxsize=256)
def _spectrum_launch(name: str, device: torch.device, plan: Tiling, shape: torch.Size) -> Launch:
    pairs, units = shape[0] * shape[1], shape[2]
    padded = 1 << (units - 1).bit_length()
    at_once = max(1, _UNITS_PER_PROGRAM // padded)
    return Launch(
        getattr(kernels("spectrum"), name),
        (ceil_div(pairs, at_once), plan.rows),
        pairs=pairs,
        period_y=plan.y.period,
        period_x=plan.x.period,
        reach=plan.reach,
        UNITS=units,
        PADDED=padded,
        PAIRS=at_once,
    )


class _Pass:
    """The near units' share of a call, in parts whose spectra fit the bound."""

    def __init__(self, call: Call, offset: Tensor) -> None:
        self.call, self.plan = call, tiling(call.geometry, call.tile_reach)
        self.dtype = _working_dtype(call)
        # A CUDA graph must own its matrices: kept ones could be freed before it is replayed.
        self._transform = _Transform if is_capturing(offset) else _kept_transform
        self.of_output = self._transform(self.plan, self.dtype, call.device, None, None)

        g, room = call.geometry, _MAX_SPECTRUM_BYTES // self.dtype.itemsize // self.plan.products
        self._filters = _part_size(g.filters, room // g.channels, multiple=8)
        self._images = _part_size(
            g.batch, room // self.plan.tiles // max(g.channels, self._filters)
        )

    def of_input(self, slope_axis: int | None = None) -> _Transform:
        return self._transform(self.plan, self.dtype, self.call.device, self.call.sigma, slope_axis)

    def by_images(self, *batches: Tensor) -> Iterator[tuple[Tensor, ...]]:
        return zip(*(_parts(batch, self._images) for batch in batches), strict=True)

    def by_filters(self, maps: Tensor, *tables: Tensor) -> Iterator[tuple[Tensor, ...]]:
        parts = (_parts(table, self._filters) for table in tables)
        return zip(_parts(maps, self._filters, 1), *parts, strict=True)

    def kernels(self, weight: Tensor, offset: Tensor) -> Tensor:
        """``[products, F, C]``"""
        spectrum = weight.new_empty(self.plan.products, *weight.shape[:2], dtype=self.dtype)
        launch = _spectrum_launch("draw_spectrum", self.call.device, self.plan, weight.shape)
        launch(weight, offset, spectrum)
        return spectrum

    def sums(self, offset: Tensor, spectrum: Tensor, sides: Tensor | None) -> Tensor:
        """``[rows, F, C, K, 3]``, from the gradient of the kernels' spectrum."""
        sums = offset.new_empty(self.plan.rows, *offset.shape[:3], 3)
        launch = _spectrum_launch("read_spectrum", self.call.device, self.plan, offset.shape[:3])
        launch(spectrum, offset, sides, sums)
        return sums


def _part_size(total: int, most: int, multiple: int = 1) -> int:
    """Equal parts, since each has a fixed cost."""
    units = ceil_div(total, multiple)
    return ceil_div(units, ceil_div(units, max(1, most // multiple))) * multiple


def _parts(tensor: Tensor, size: int, dim: int = 0) -> tuple[Tensor, ...]:
    return (tensor,) if size >= tensor.shape[dim] else tensor.split(size, dim)


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    near, far = _Pass(call, offset), Units(call, weight, offset)
    assert far.weight is not None
    input, output = dense(input), empty_image(input, call.geometry.output_shape)
    tables = far.weight, far.offset, *([] if bias is None else [bias.view(-1, 1, 1)])
    with precision_of_convs(near.dtype):
        for images, outputs in near.by_images(input, output):
            spectra = near.of_input().spectra(images)
            for target, weights, offsets, *biases in near.by_filters(outputs, *tables):
                maps = near.of_output.maps_of_product(spectra, near.kernels(weights, offsets).mT)
                if biases:
                    torch.add(maps, biases[0], out=target)
                else:
                    target.copy_(maps)
    added = far.keep_far(call.tile_reach, by_channel=False).sample(input, new_planes(output))
    return blur_into(output, added, needed=far.needed, add=True)


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    near, far = _Pass(call, offset), Units(call, weight, offset)
    assert far.weight is not None
    input, grad, sides = dense(input), dense(grad), slope_count(call, far.offset)
    sums = [far.offset.new_empty(*weight.shape, 3) for _ in call.slope_axes]
    grad_input = empty_image(input, input.shape if call.wants_input else (input.shape[0], 0, 0, 0))
    with precision_of_convs(near.dtype):
        for part, (images, grads, target) in enumerate(near.by_images(input, grad, grad_input)):
            inputs = [near.of_input(axis).spectra(images) for axis in call.slope_axes]
            total = None
            for maps, weights, offsets, *totals in near.by_filters(
                grads, far.weight, far.offset, *sums
            ):
                spectra = near.of_output.spectra(maps)
                for own, unit_sums in zip(inputs, totals, strict=True):
                    by_row = near.sums(offsets, torch.bmm(spectra.mT, own), sides)
                    unit_sums.add_(by_row.sum(0)) if part else torch.sum(by_row, 0, out=unit_sums)
                if call.wants_input:
                    maps = near.of_input().maps_of_product(spectra, near.kernels(weights, offsets))
                    total = maps if total is None else total.float().add_(maps)
            if total is not None:
                target.copy_(total)
    grad = as_planes(grad, needed=far.keep_far(call.tile_reach, by_channel=True).needed)
    if call.wants_input:
        far.spread(grad, input, grad_input, with_sums=False, add=True)
    far.correlate(input, grad, sums)  # so far, these units' sums are zero
    return grad_input, *unit_gradients(sums, weight)
