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

missing = _triton.missing

_MAX_SPECTRUM_BYTES = 1 << 30  # of each; filters and images are taken in parts that fit
_LEAST_WIDTH = 64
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
    choices = (Tiling(y, x, reach) for y in axes[0] for x in axes[1])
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
    g, item, reach = call.geometry, _working_dtype(call).itemsize, call.tile_reach
    if g.batch == 1:
        return "the kernels' spectrum costs too much for a batch of one"
    if min(g.channels, g.filters) < _LEAST_WIDTH:
        return f"the layer has fewer than {_LEAST_WIDTH} channels or filters"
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
        like: Tensor,
        of_input: bool,
        sigma: float = 0.0,
        slope_axis: int | None = None,
    ) -> None:
        self.plan, matrices = plan, []
        for index, (axis, frequencies) in enumerate([(plan.y, plan.rows), (plan.x, plan.x.period)]):
            size = axis.size if of_input else axis.out_size
            shape = axis.tiles * frequencies * (2 + index), size * (1 + index)
            matrices.append(_triton.aligned_matrix(like, *shape))
            _triton.kernels("spectrum").waves[tuple(-(-n // _WAVES_BLOCK) for n in shape)](
                *(matrices[-1], matrices[-1].stride(0), shape[0]),
                *(size, axis.step, axis.period, frequencies),
                *((plan.reach, -1) if of_input else (0, 1)),
                *_triton.gaussian_arguments(sigma),
                AXIS=index,
                SLOPE=index == slope_axis,
                BLOCK=_WAVES_BLOCK,
            )
        self.rows, self.columns = matrices[0], matrices[1].unflatten(0, (plan.x.tiles, -1))

    def spectra(self, maps: Tensor) -> Tensor:
        batch, channels, height, width = maps.shape
        lines = maps.permute(0, 2, 3, 1).to(self.rows.dtype).reshape(batch, height, -1)
        half = torch.bmm(self.rows.expand(batch, -1, -1), lines).view(-1, 2 * width, channels)
        result = half.new_empty(len(self.columns), len(half), self.columns.shape[1], channels)
        for matrix, part in zip(self.columns, result, strict=True):
            torch.bmm(matrix.expand(len(half), -1, -1), half, out=part)
        return result.view(-1, self.plan.products, channels).transpose(0, 1)

    def maps_of_product(self, spectra: Tensor, kernels: Tensor) -> Tensor:
        channels, width = kernels.shape[2], self.columns.shape[2] // 2
        product = spectra.new_empty(spectra.shape[1], len(spectra), channels)
        torch.bmm(spectra, kernels, out=product.transpose(0, 1))
        parts = product.view(len(self.columns), -1, self.columns.shape[1], channels)
        matrices = self.columns.mT.unsqueeze(1).expand(-1, parts.shape[1], -1, -1)
        half = torch.bmm(matrices[0], parts[0])
        for index in range(1, len(parts)):
            half.baddbmm_(matrices[index], parts[index])
        half = half.view(-1, len(self.rows), width * channels)
        lines = torch.bmm(self.rows.T.expand(len(half), -1, -1), half)
        return lines.view(len(half), -1, width, channels).permute(0, 3, 1, 2)


class _Pass:
    """The near units' share of a call, in parts whose spectra fit the bound."""

    def __init__(self, call: Call, input: Tensor, weight: Tensor, offset: Tensor) -> None:
        self.call, self.plan = call, tiling(call.geometry, call.tile_reach)
        self.weight, self.offset = weight.float().contiguous(), offset.float().contiguous()
        self.far = ~(self.offset.abs().amax(-1) < call.tile_reach)  # NaN too
        self.like = input.new_empty(0, dtype=_working_dtype(call))
        self.of_output = _Transform(self.plan, self.like, of_input=False)

        g, room = call.geometry, _MAX_SPECTRUM_BYTES // self.like.itemsize // self.plan.products
        self._filters = _part_size(g.filters, room // g.channels, multiple=8)
        self._images = _part_size(
            g.batch, room // self.plan.tiles // max(g.channels, self._filters)
        )

    def of_input(self, slope_axis: int | None = None) -> _Transform:
        return _Transform(self.plan, self.like, True, self.call.sigma, slope_axis)

    def images(self) -> Iterator[slice]:
        return _slices(self.call.geometry.batch, self._images)

    def filters(self) -> Iterator[slice]:
        return _slices(self.call.geometry.filters, self._filters)

    def _launch(self, name: str, pairs: int, *tensors: Tensor | None) -> None:
        plan, units = self.plan, self.call.geometry.units
        padded = 1 << (units - 1).bit_length()
        tile = dict(UNITS=units, PADDED=padded, PAIRS=max(1, _UNITS_PER_PROGRAM // padded))
        getattr(_triton.kernels("spectrum"), name)[-(-pairs // tile["PAIRS"]), plan.rows](
            *tensors, pairs, plan.y.period, plan.x.period, plan.reach, **tile
        )

    def kernels(self, filters: slice) -> Tensor:
        """``[products, F, C]``"""
        weight = self.weight[filters]
        spectrum = self.like.new_empty(self.plan.products, *weight.shape[:2])
        tensors = weight, self.offset[filters], spectrum
        self._launch("draw_spectrum", weight.shape[:2].numel(), *tensors)
        return spectrum

    def sums(self, filters: slice, spectrum: Tensor, sides: Tensor | None) -> Tensor:
        """``[F, C, K, 3]``, from the gradient of the kernels' spectrum."""
        offset = self.offset[filters]
        sums = offset.new_empty(self.plan.rows, *offset.shape[:3], 3)
        self._launch("read_spectrum", offset.shape[:2].numel(), spectrum, offset, sides, sums)
        return sums.sum(0)


def _part_size(total: int, most: int, multiple: int = 1) -> int:
    """Equal parts, since each has a fixed cost."""
    most = max(1, most // multiple)
    units = -(-total // multiple)
    return -(-units // -(-units // most)) * multiple


def _slices(total: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, total, size))


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    near = _Pass(call, input, weight, offset)
    of_input, output = near.of_input(), empty_image(input, call.geometry.output_shape)
    with _triton.precision_of_convs(near.like.dtype):
        for images in near.images():
            spectra = of_input.spectra(input[images])
            for filters in near.filters():
                maps = near.of_output.maps_of_product(spectra, near.kernels(filters).mT)
                if bias is None:
                    output[images, filters] = maps
                else:
                    torch.add(maps, bias[filters].view(-1, 1, 1), out=output[images, filters])
    _triton.add_chosen_outputs(call, input, weight, offset, near.far, output)
    return output


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    near = _Pass(call, input, weight, offset)
    transforms = [near.of_input(axis) for axis in call.slope_axes or [None]]
    sums = [near.offset.new_zeros(*weight.shape, 3) for _ in call.slope_axes]
    grad_input = empty_image(input, input.shape) if call.wants_input else None
    sides = _triton.slope_count(call, near.offset)
    with _triton.precision_of_convs(near.like.dtype):
        for images in near.images():
            inputs = [transform.spectra(input[images]) for transform in transforms[: len(sums)]]
            total = None
            for filters in near.filters():
                spectra = near.of_output.spectra(grad[images, filters])
                for own, unit_sums in zip(inputs, sums, strict=True):
                    unit_sums[filters] += near.sums(filters, torch.bmm(spectra.mT, own), sides)
                if grad_input is not None:
                    maps = transforms[0].maps_of_product(spectra, near.kernels(filters))
                    total = maps if total is None else total.float().add_(maps)
            if grad_input is not None and total is not None:
                grad_input[images] = total
    far = _triton.per_filter_gradients(call, input, grad, weight, offset, grad_input, near.far)
    sums = [own + other for own, other in zip(sums, far, strict=True)]
    return grad_input, *_triton.unit_gradients(sums, weight)
