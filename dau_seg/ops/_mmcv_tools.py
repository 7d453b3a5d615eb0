"""Teaches MMCV's ``fuse_conv_bn`` and its FLOP counter about DAU layers.

Neither takes registrations, and the first would fold a layer's batch norm into an earlier conv.
So the helpers that they call are wrapped. Other modules are treated as before.
"""

import sys
from itertools import chain
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from ._library import multiply_adds


def _count_flops(layer: Any, inputs: Any, output: Tensor) -> None:
    layer.__flops__ += multiply_adds(output.shape, layer.weight.shape, layer.offset.shape)
    layer.__flops__ += 0 if layer.bias is None else output.numel()


@torch.no_grad()
def fold_batch_norm(conv: Any, norm: Any) -> Any:
    factor = (norm.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
    bias = ((0 if conv.bias is None else conv.bias) - norm.running_mean) * factor
    conv.weight.mul_(factor.view(-1, *[1] * (conv.weight.dim() - 1)))
    conv.bias = nn.Parameter(bias + (norm.bias if norm.affine else 0))
    return conv


def extend_mmcv_for(layer_type: type[nn.Module]) -> None:
    """If MMCV has been imported. It is never imported from here."""
    fusing: Any = sys.modules.get("mmcv.cnn.utils.fuse_conv_bn")
    counting: Any = sys.modules.get("mmcv.cnn.utils.flops_counter")
    if not (fusing and counting) or fusing.nn is not nn:
        return
    fuse, hooks = fusing._fuse_conv_bn, counting.get_modules_mapping

    def kinds(base: type) -> list[type]:
        return [base, *chain(*map(kinds, base.__subclasses__()))]

    def fuse_either(conv: nn.Module, norm: nn.Module) -> nn.Module:
        return (fold_batch_norm if isinstance(conv, layer_type) else fuse)(conv, norm)

    fusing.nn = SimpleNamespace(**vars(nn) | dict(Conv2d=(nn.Conv2d, layer_type)))
    fusing._fuse_conv_bn = fuse_either
    counting.get_modules_mapping = lambda: hooks() | dict.fromkeys(kinds(layer_type), _count_flops)
