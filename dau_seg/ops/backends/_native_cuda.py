"""Per-filter offsets on a GPU: allocates through torch, and queues ``csrc/cuda``'s kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ._compiled import load_compiled, why_missing
from ._geometry import Call, Geometry, Gradients, are_whole, blur_taps, nudged

library = load_compiled("cuda")

_TYPE_CODES = {torch.float32: 0, torch.float16: 1, torch.bfloat16: 2}  # dau::cuda::Type
_NARROW_HALO, _WIDE_HALO = 8, 16  # as in csrc/cuda/terms.cuh
# A unit beyond the halo costs five times as much, and the wide window takes longer to fill.
_FAR_SHARE = 0.08


def missing() -> str:
    return "" if library else why_missing("cuda")


def refusal(call: Call) -> str:
    if call.is_sampled:
        return "it has no kernels for shared offsets or depthwise layers"
    return "it has no kernels for float64" if call.dtype == torch.float64 else ""


@contextmanager
def _current_stream(device: torch.device) -> Iterator[tuple[int, int]]:
    with torch.cuda.device(device):
        yield torch.cuda.current_device(), torch.cuda.current_stream().cuda_stream


def _array(tensor: Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), _TYPE_CODES[tensor.dtype]


def _halo(g: Geometry, offset: Tensor) -> Tensor:
    """The window that suits these offsets. It stays on the device, so that the host goes on."""
    far = torch.maximum(offset[..., 0].abs() / g.stride_y, offset[..., 1].abs() / g.stride_x)
    gained = ((far > _NARROW_HALO) & (far < _WIDE_HALO)).float().mean()
    return (gained > _FAR_SHARE).int() * (_WIDE_HALO - _NARROW_HALO) + _NARROW_HALO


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
        taps = blur_taps(self.sigma)
        gaussian = self.sigma, len(taps) // 2, max(taps), -1 if slope_axis is None else slope_axis
        self.layer.blur(_array(source), _array(target), target.dim() == 5, *gaussian)
        return target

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
        layer = _PerFilter(call, weight, offset, stream)
        blurred = layer.blur(input.contiguous(), layer.phases())
        bias = None if bias is None else bias.float().contiguous()
        output = input.new_empty(call.geometry.output_shape)
        return layer.gather(blurred, bias, output, reverse=False)


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    with _current_stream(input.device) as stream:
        layer, grad = _PerFilter(call, weight, offset, stream), grad.contiguous()
        grad_input = grad_weight = grad_offset = None
        if call.wants_parameters:
            grad_weight, grad_offset = layer.parameter_grad(input.contiguous(), grad, call.gaussian)
            if call.two_sided:
                # Once the units have moved, these lie outside the image, and no window has their
                # halo of 0. The kernels then return at once.
                whole = are_whole(offset)
                left = _PerFilter(call, weight, nudged(offset).where(whole, 2.0**40), stream)
                left.halo *= whole
                mean = (left.parameter_grad(input.contiguous(), grad, False)[1] + grad_offset) / 2
                grad_offset = mean.where(whole, grad_offset)
        if call.wants_input:
            phases = layer.gather(grad, None, layer.phases(), reverse=True)
            grad_input = layer.blur(phases, grad.new_empty(input.shape))
        return grad_input, grad_weight, grad_offset
