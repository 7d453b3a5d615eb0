"""The native backend on a GPU: allocates through torch, and queues ``csrc/cuda``'s kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ._compiled import load_compiled
from ._geometry import Geometry, blur_taps

library, load_error = load_compiled("_cuda")

_TYPE_CODES = {torch.float32: 0, torch.float16: 1, torch.bfloat16: 2}  # dau::cuda::Type
_NO_SLOPE, _SLOPE_Y, _SLOPE_X = -1, 0, 1


@contextmanager
def _current_stream(device: torch.device) -> Iterator[tuple[int, int]]:
    with torch.cuda.device(device):
        yield torch.cuda.current_device(), torch.cuda.current_stream().cuda_stream


def _array(tensor: Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), _TYPE_CODES[tensor.dtype]


class _Call:
    """The launches of one call. A tensor must be contiguous, and live until its launch."""

    def __init__(
        self, g: Geometry, sigma: float, weight: Tensor, offset: Tensor, stream: tuple[int, int]
    ) -> None:
        self.g, self.sigma = g, sigma
        self.weight, self.offset = weight.float().contiguous(), offset.float().contiguous()
        self.layer: Any = library.Layer(g, self.weight.data_ptr(), self.offset.data_ptr(), *stream)

    def phases(self) -> Tensor:
        """Room for the input, split into one plane for each phase of the stride."""
        g = self.g
        size = -(-g.height // g.stride_y), -(-g.width // g.stride_x)
        return self.weight.new_empty(g.batch, g.channels, g.stride_y * g.stride_x, *size)

    def blur(self, source: Tensor, target: Tensor, slope: int = _NO_SLOPE) -> Tensor:
        taps = blur_taps(self.sigma)
        gaussian = self.sigma, len(taps) // 2, max(taps), slope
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


def forward(
    g: Geometry, sigma: float, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    with _current_stream(input.device) as stream:
        call = _Call(g, sigma, weight, offset, stream)
        blurred = call.blur(input.contiguous(), call.phases())
        bias = None if bias is None else bias.float().contiguous()
        return call.gather(blurred, bias, input.new_empty(g.output_shape), reverse=False)


def input_grad(
    g: Geometry, sigma: float, grad_output: Tensor, weight: Tensor, offset: Tensor
) -> Tensor:
    with _current_stream(grad_output.device) as stream:
        call = _Call(g, sigma, weight, offset, stream)
        phases = call.gather(grad_output.contiguous(), None, call.phases(), reverse=True)
        return call.blur(phases, grad_output.new_empty(g.input_shape))


def parameter_grad(
    g: Geometry,
    sigma: float,
    gaussian: bool,
    input: Tensor,
    grad_output: Tensor,
    weight: Tensor,
    offset: Tensor,
) -> tuple[Tensor, Tensor]:
    with _current_stream(input.device) as stream:
        call = _Call(g, sigma, weight, offset, stream)
        input, grad_output = input.contiguous(), grad_output.contiguous()
        table, phases = call.terms(reverse=False, skip_pruned=False), call.phases()

        def correlate(slope: int) -> tuple[Tensor, Tensor]:
            return call.correlate(table, call.blur(input, phases, slope), grad_output)

        value, slopes = correlate(_NO_SLOPE)
        if gaussian:
            slopes = torch.stack([correlate(_SLOPE_Y)[0], correlate(_SLOPE_X)[0]], -1)
        return value, slopes * call.weight.unsqueeze(-1)
