"""Derivatives of the operator: backward, forward-mode, and under ``torch.func``."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import _library
from ._library import Settings

_SUMMED_AT_ONCE = 1 << 18
_PLAIN_TYPES = Tensor, torch.nn.Parameter


def _is_recording() -> bool:
    """A graph cannot hold a ``Function`` with a ``jvp``, and a bare operator has no tangents."""
    recording = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return recording and forward_ad._current_level < 0


def _is_plain(*tensors: Tensor | None) -> bool:
    """Whether nothing records, transforms or watches the pass, so that it may skip the dispatcher.

    Going through it takes half a millisecond a step, which is a narrow layer's whole gain.
    """
    if (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
    ):
        return False
    for tensor in tensors:
        if tensor is not None and (
            type(tensor) not in _PLAIN_TYPES
            or not (tensor.is_cuda or tensor.is_cpu)
            or torch._C._functorch.is_legacy_batchedtensor(tensor)
        ):
            return False
    return True


def _direct_apply(function: Any) -> Any:
    """``apply`` without its checks for ``torch.func``, which ``_is_plain`` has made."""
    return super(torch.autograd.Function, function).apply


def _no_second_derivative(*unused: Any) -> Any:
    raise NotImplementedError(
        "Second derivatives of dau_conv2d are not supported. Detach its gradients, or use finite "
        "differences."
    )


class _Gradients(torch.autograd.Function):
    generate_vmap_rule = True
    backward = jvp = staticmethod(_no_second_derivative)  # type: ignore[assignment]

    @staticmethod
    def forward(grad: Tensor, input: Tensor, weight: Tensor, offset: Tensor, run: Any) -> Any:
        return run(grad, input, weight, offset)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None: ...


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor, *kept: Tensor) -> None:
    input, weight, offset, bias, *settings = inputs
    ctx.settings = settings[0].settings if len(settings) == 1 else Settings.of(*settings)
    ctx.choice = None
    ctx.bias_dtype = None if bias is None else bias.dtype
    # The blur is cheap to repeat, and the layer before usually keeps the input alive anyway.
    ctx.save_for_backward(input, weight, offset, *kept)


def _bias_grad(grad: Tensor, dtype: torch.dtype, is_shared: bool) -> Tensor:
    if not (is_shared and grad.is_cpu and grad.dtype != dtype and _is_plain(grad)):
        return grad.sum((0, 2, 3), dtype=dtype)
    # The CPU first copies all that it sums to `dtype`: a tenth of a narrow layer's time.
    parts = grad.split(max(1, _SUMMED_AT_ONCE // max(1, grad.shape[1:].numel())))
    return torch.stack([part.sum((0, 2, 3), dtype=dtype) for part in parts]).sum(0)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    needs, (input, weight, offset, *kept) = ctx.needs_input_grad, ctx.saved_tensors
    wanted = [needs[0], needs[1] or needs[2]]
    grads: list[Tensor | None] = [None] * len(needs)
    if any(wanted):
        tensors, settings, choice = (grad, input, weight, offset), ctx.settings, ctx.choice
        if not needs[2]:
            settings, choice = settings._replace(gaussian=False, two_sided=False), None
        if _is_plain(*tensors) and not torch.is_grad_enabled():
            choice = choice or _library.choose_for(*tensors[1:], settings, is_new_pass=False)
            results = _library.backward_with(choice, *tensors, wanted, kept)
        else:
            results = _Gradients.apply(
                *tensors, lambda *arguments: _library.conv2d_backward(*arguments, wanted, *settings)
            )
        grads[:3] = [result if needs[i] else None for i, result in enumerate(results)]
    if ctx.bias_dtype is not None and needs[3]:
        grads[3] = _bias_grad(grad, ctx.bias_dtype, is_shared=offset.shape[0] < weight.shape[0])
    return tuple(grads)


_library.conv2d.register_autograd(_backward, setup_context=_save)


class _Opaque:
    """``torch.func`` would take a tuple of settings apart."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings


def _as_differences(weight: Tensor, offset: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor]:
    """An offset's derivative is the difference of two samples a pixel apart: 4 units for each."""
    scale = weight.unsqueeze(-1) * tangent.repeat_interleave(len(weight) // len(offset), 0)
    (y, x), (top, left) = offset.unbind(-1), offset.floor().unbind(-1)
    places = [(top + 1, x), (top, x), (y, left + 1), (y, left)]
    weights = [sign * scale[..., axis] for axis in (0, 1) for sign in (1, -1)]
    return torch.cat(weights, 2), torch.cat([torch.stack(place, -1) for place in places], 2)


class _Convolution(torch.autograd.Function):
    generate_vmap_rule = True
    backward = staticmethod(_backward)

    @staticmethod
    def forward(input: Tensor, weight: Tensor, offset: Tensor, bias: Any, given: _Opaque) -> Tensor:
        return _library.conv2d(input, weight, offset, bias, *given.settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:3])

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        (input, weight, offset), settings = ctx.saved_tensors, ctx.settings
        differences = _as_differences(weight, offset, tangents[2])
        return (
            convolve(tangents[0], weight, offset, tangents[3], settings)
            + convolve(input, tangents[1], offset, None, settings)
            + convolve(input, *differences, None, settings._replace(reach=0.0))
        )


class _PlainConvolution(torch.autograd.Function):
    backward = staticmethod(_backward)

    @staticmethod
    def forward(
        ctx: Any, input: Tensor, weight: Tensor, offset: Tensor, bias: Any, given: _Opaque
    ) -> Tensor:
        kept: list[Tensor] | None = [] if any(ctx.needs_input_grad[1:3]) else None
        choice = _library.choose_for(input, weight, offset, given.settings)
        output = _library.forward_with(choice, input, weight, offset, bias, kept)
        _save(ctx, (input, weight, offset, bias, given), output, *kept or ())
        ctx.choice = choice
        return output


_convolve_plainly = _direct_apply(_PlainConvolution)


def convolve(
    input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None, settings: Settings
) -> Tensor:
    if _is_plain(input, weight, offset, bias):
        return _convolve_plainly(input, weight, offset, bias, _Opaque(settings))
    if _is_recording():
        return _library.conv2d(input, weight, offset, bias, *settings)
    return _Convolution.apply(input, weight, offset, bias, _Opaque(settings))


def _clamped(offset: Tensor, limit: float) -> Tensor:
    """An offset that is not finite becomes NaN, so that it still shows."""
    return offset.clamp(-limit, limit) + (offset - offset)


def _unless_outward(grad: Tensor, excess: Tensor) -> Tensor:
    """Zero where a step down ``grad`` would lead further beyond the limit."""
    return grad.masked_fill(grad * excess < 0, 0)


class _Clamp(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(offset: Tensor, limit: float) -> Tensor:
        return _clamped(offset, limit)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        offset, clamped = ctx.saved_tensors
        return _unless_outward(grad, offset - clamped), None


class _PlainClamp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, offset: Tensor, limit: float) -> Tensor:
        clamped = offset.clamp(-limit, limit)
        ctx.save_for_backward(excess := offset - clamped)
        return clamped.add_(excess, alpha=0)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _unless_outward(grad, *ctx.saved_tensors), None


_clamp_plainly = _direct_apply(_PlainClamp)


class _ClampWithTangent(_Clamp):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, unused: None) -> Tensor:
        offset, clamped = ctx.saved_tensors
        return tangent * (offset == clamped)


def clamp_offset(offset: Tensor, limit: float) -> Tensor:
    """``clamp``, except that an offset beyond the limit still gets a gradient that leads back."""
    if torch.jit.is_tracing():  # a saved trace can hold no Python
        return _clamped(offset, limit)
    if _is_plain(offset):
        # Looking is quicker than clamping, but off the CPU it would make the host wait.
        if offset.is_cpu and offset.numel() and offset.detach().abs().max().item() <= limit:
            return offset
        return _clamp_plainly(offset, limit)
    return (_Clamp if _is_recording() else _ClampWithTangent).apply(offset, limit)
