"""The portable backend, in plain torch. It runs in the input's precision, with wide offsets."""

from torch import Tensor

from . import _dense_kernel, _sampling
from ._geometry import Call, Gradients


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    form = _sampling if call.is_sampled else _dense_kernel
    return form.forward(call, input, weight, offset, bias)


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    form = _sampling if call.is_sampled else _dense_kernel
    return form.backward(call, input, grad, weight, offset)
