"""The native backend on a GPU: allocates through torch, and queues ``csrc/cuda``'s kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from . import _sampling
from ._compiled import load_compiled
from ._geometry import Call, Geometry, Gradients, blur_taps

library, load_error = load_compiled("_cuda")

_TYPE_CODES = {torch.float32: 0, torch.float16: 1, torch.bfloat16: 2}  # dau::cuda::Type
_NARROW_HALO, _WIDE_HALO = 8, 16  # as in csrc/cuda/terms.cuh
# A unit beyond the halo costs five times as much, and the wide window takes longer to fill.
_FAR_SHARE = 0.08


@contextmanager
def _current_stream(device: torch.device) -> Iterator[tuple[int, int]]:
    with torch.cuda.device(device):
        yield torch.cuda.current_device(), torch.cuda.current_stream().cuda_stream


def _array(tensor: Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), _TYPE_CODES[tensor.dtype]


def _blur(
    layer: Any, sigma: float, source: Tensor, target: Tensor, slope_axis: int | None = None
) -> Tensor:
    taps = blur_taps(sigma)
    gaussian = sigma, len(taps) // 2, max(taps), -1 if slope_axis is None else slope_axis
    layer.blur(_array(source), _array(target), target.dim() == 5, *gaussian)
    return target


def _halo(g: Geometry, offset: Tensor) -> Tensor:
    """The window that suits these offsets. It stays on the device, so that the host goes on."""
    far = torch.maximum(offset[..., 0].abs() / g.stride_y, offset[..., 1].abs() / g.stride_x)
    gained = ((far > _NARROW_HALO) & (far < _WIDE_HALO)).float().mean()
    return (gained > _FAR_SHARE).int() * (_WIDE_HALO - _NARROW_HALO) + _NARROW_HALO


class _Sampler:
    """The sampling step of shared offsets and depthwise layers."""

    def __init__(self, call: Call, offset: Tensor, stream: tuple[int, int]) -> None:
        self.call, self.offset, self.stream = call, offset.float().contiguous(), stream

    def _layer(self, images: int, **changes: int) -> Any:
        # To the kernels, a block is one filter.
        g = self.call.geometry._replace(batch=images, filters=self.call.blocks, **changes)
        return library.Layer(g, 0, self.offset.data_ptr(), 0, *self.stream)

    def _blur(self, source: Tensor, dtype: torch.dtype, slope_axis: int | None = None) -> Tensor:
        if self.call.sigma == 0:
            return source
        layer = self._layer(len(source), stride_y=1, stride_x=1)
        target = source.new_empty(source.shape, dtype=dtype)
        return _blur(layer, self.call.sigma, source, target, slope_axis)

    def filter(self, input: Tensor, slope_axis: int | None = None) -> Tensor:
        return self._blur(input.contiguous(), torch.float32, slope_axis)

    def sample(self, planes: Tensor, dtype: torch.dtype) -> Tensor:
        g, (blocks, channels, units, _) = self.call.geometry, self.offset.shape
        shape = len(planes), blocks, channels * units, g.out_height * g.out_width
        samples = planes.new_empty(shape, dtype=dtype)
        self._layer(len(planes)).sample(_array(planes), _array(samples))
        return samples

    def correlate(self, planes: Tensor, grad_samples: Tensor) -> Tensor:
        sums = self.offset.new_empty(len(planes), *self.offset.shape[:3], 3)
        grad = grad_samples.contiguous()
        self._layer(len(planes)).sum_taps(_array(planes), _array(grad), sums.data_ptr())
        return sums.sum(0)

    def input_grad(self, grad_samples: Tensor) -> Tensor:
        grad = grad_samples.contiguous()
        planes = self.offset.new_empty(len(grad), *self.call.geometry.input_shape[1:])
        self._layer(len(grad)).scatter(_array(grad), _array(planes))
        return self._blur(planes, grad.dtype)


class _PerFilter:
    """The launches of one call. A tensor must be contiguous, and live until its launch."""

    def __init__(self, call: Call, weight: Tensor, offset: Tensor, stream: tuple[int, int]) -> None:
        self.g, self.sigma = call.geometry, call.sigma
        self.weight, self.offset = weight.float().contiguous(), offset.float().contiguous()
        self.halo = _halo(self.g, self.offset)
        addresses = (tensor.data_ptr() for tensor in (self.weight, self.offset, self.halo))
        self.layer: Any = library.Layer(self.g, *addresses, *stream)

    def phases(self) -> Tensor:
        """Room for the input, split into one plane for each phase of the stride."""
        g = self.g
        size = -(-g.height // g.stride_y), -(-g.width // g.stride_x)
        return self.weight.new_empty(g.batch, g.channels, g.stride_y * g.stride_x, *size)

    def blur(self, source: Tensor, target: Tensor, slope_axis: int | None = None) -> Tensor:
        return _blur(self.layer, self.sigma, source, target, slope_axis)

    def terms(self, *, reverse: bool, skip_pruned: bool) -> Tensor:
        table = self.weight.new_empty(self.layer.table_bytes(), dtype=torch.uint8)
        self.layer.make_terms(reverse, skip_pruned, table.data_ptr())
        return table

    def gather(
        self, source: Tensor, bias: Tensor | None, target: Tensor, *, reverse: bool
    ) -> Tensor:
        table = self.terms(reverse=reverse, skip_pruned=True)
        bias_address = 0 if bias is None else bias.data_ptr()
        self.layer.gather(reverse, table.data_ptr(), _array(source), bias_address, _array(target))
        return target

    def correlate(self, table: Tensor, source: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
        sums = self.weight.new_empty(self.layer.partial_sum_count())
        value, slope = torch.empty_like(self.weight), torch.empty_like(self.offset)
        results = sums.data_ptr(), value.data_ptr(), slope.data_ptr()
        self.layer.correlate(table.data_ptr(), _array(source), _array(grad), *results)
        return value, slope

    def parameter_grad(self, input: Tensor, grad: Tensor, gaussian: bool) -> tuple[Tensor, Tensor]:
        table, phases = self.terms(reverse=False, skip_pruned=False), self.phases()

        def correlate(slope_axis: int | None) -> tuple[Tensor, Tensor]:
            return self.correlate(table, self.blur(input, phases, slope_axis), grad)

        value, slopes = correlate(None)
        if gaussian:
            slopes = torch.stack([correlate(axis)[0] for axis in (0, 1)], -1)
        return value, slopes * self.weight.unsqueeze(-1)


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    with _current_stream(input.device) as stream:
        if call.is_sampled:
            sampler = _Sampler(call, offset, stream)
            return _sampling.forward(sampler, call, input, weight, offset, bias)
        layer = _PerFilter(call, weight, offset, stream)
        blurred = layer.blur(input.contiguous(), layer.phases())
        bias = None if bias is None else bias.float().contiguous()
        output = input.new_empty(call.geometry.output_shape)
        return layer.gather(blurred, bias, output, reverse=False)


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    with _current_stream(input.device) as stream:
        if call.is_sampled:
            sampler = _Sampler(call, offset, stream)
            return _sampling.backward(sampler, call, input, grad, weight, offset)
        layer, grad = _PerFilter(call, weight, offset, stream), grad.contiguous()
        grad_input = grad_weight = grad_offset = None
        if call.wants_parameters:
            grad_weight, grad_offset = layer.parameter_grad(input.contiguous(), grad, call.gaussian)
        if call.wants_input:
            phases = layer.gather(grad, None, layer.phases(), reverse=True)
            grad_input = layer.blur(phases, grad.new_empty(input.shape))
        return grad_input, grad_weight, grad_offset
