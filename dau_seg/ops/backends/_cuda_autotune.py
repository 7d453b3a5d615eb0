"""On a GPU, times our per-filter kernels against cuDNN on a drawn kernel, once for each shape."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _dense_kernel, _native_cuda
from ._geometry import Call, Gradients

_MAX_DRAWN_TAPS = 100  # beyond this the drawn kernel is not worth a trial

# For each pass and shape: the most taps at which the drawn kernel has won, or 0 once it has lost.
# Offsets spread as they learn, so a loss is final, and from then on the host does not wait.
_winning_taps: dict[tuple[Any, ...], int] = {}


def is_allowed() -> bool:
    """The winner may differ between runs, and timing would break a graph's capture."""
    repeatable = torch.are_deterministic_algorithms_enabled() or torch.backends.cudnn.deterministic
    return not (repeatable or torch.cuda.is_current_stream_capturing())


def _conv_precision() -> Any:
    """Once ``fp32_precision`` (from torch 2.9) has been set, reading ``allow_tf32`` raises."""
    conv = getattr(torch.backends.cudnn, "conv", None)
    return torch.backends.cudnn.allow_tf32 if conv is None else conv.fp32_precision


def _seconds(run: Callable[[], Any], device: torch.device) -> float:
    run()
    torch.cuda.synchronize(device)
    start = time.perf_counter()
    for _ in range(3):
        run()
    torch.cuda.synchronize(device)
    return time.perf_counter() - start


def _run_faster(
    name: str, call: Call, input: Tensor, offset: Tensor, native: Callable, drawn: Callable
) -> Any:
    key = name, call, input.dtype, input.device, _conv_precision()
    if _winning_taps.get(key) == 0:
        return native()
    boxes = _dense_kernel.boxes(call, offset)
    taps = sum(box.height * box.width for box in boxes)
    if taps > _winning_taps.get(key, -1):
        wins = taps <= _MAX_DRAWN_TAPS and (
            _seconds(lambda: drawn(boxes), input.device) < _seconds(native, input.device)
        )
        _winning_taps[key] = taps if wins else 0
    return drawn(boxes) if _winning_taps[key] else native()


def forward(
    call: Call, input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None
) -> Tensor:
    arguments = call, input, weight, offset, bias
    return _run_faster(
        "forward",
        call,
        input,
        offset,
        lambda: _native_cuda.forward(*arguments),
        lambda boxes: _dense_kernel.forward(*arguments, boxes),
    )


def backward(call: Call, input: Tensor, grad: Tensor, weight: Tensor, offset: Tensor) -> Gradients:
    arguments = call, input, grad, weight, offset
    return _run_faster(
        "backward",
        call,
        input,
        offset,
        lambda: _native_cuda.backward(*arguments),
        lambda boxes: _dense_kernel.backward(*arguments),
    )
