"""Keeps narrow networks clear of a fault in torch 2.13.

On a CPU, the backward pass of a strided, channels-last 1x1 conv writes outside its memory if the
conv has fewer input channels than a vector has lanes: 8 with AVX2, and 16 with AVX-512.
"""

import torch
from torch import Tensor, nn

_LANES = 16


def _in_default_format(conv: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...] | None:
    if inputs and inputs[0].is_cpu and torch.is_grad_enabled():
        return inputs[0].contiguous(), *inputs[1:]
    return None


def guard_narrow_convs(model: nn.Module) -> None:
    for conv in model.modules():
        if (
            not isinstance(conv, nn.Conv2d)
            or _in_default_format in conv._forward_pre_hooks.values()
        ):
            continue
        is_narrow = conv.in_channels // conv.groups < _LANES
        if is_narrow and conv.kernel_size == (1, 1) and conv.stride != (1, 1):
            conv.register_forward_pre_hook(_in_default_format)
