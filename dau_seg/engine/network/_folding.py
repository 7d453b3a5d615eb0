"""Folds each batch norm into the conv before it, for a model that only predicts."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck, ResNet
from torch import nn

from ...ops import DAUConv2d
from ...ops.internal import replace_module


def _neighbours(module: Any) -> Iterator[tuple[Any, Any]]:
    """Layers of which the second alone reads the first, in modules whose ``forward`` is known."""
    forward = type(module).forward
    if forward is ConvModule.forward and module.with_norm and module.order[:2] == ("conv", "norm"):
        yield module.conv, module.norm
    elif forward is nn.Sequential.forward:
        yield from pairwise(module)
    elif forward in (BasicBlock.forward, Bottleneck.forward, ResNet.forward):
        for index in 1, 2, 3:
            if hasattr(module, f"norm{index}_name"):
                yield getattr(module, f"conv{index}"), getattr(module, f"norm{index}")


@torch.no_grad()
def fold_batch_norms(model: nn.Module) -> None:
    uses = [module for _, module in model.named_modules(remove_duplicate=False)]
    for conv, norm in [pair for module in model.modules() for pair in _neighbours(module)]:
        is_conv = isinstance(conv, DAUConv2d) or type(conv).__name__ == "Conv2d"
        if not (is_conv and isinstance(norm, nn.BatchNorm2d) and norm.running_var is not None):
            continue
        if not isinstance(conv.weight, nn.Parameter) or uses.count(conv) + uses.count(norm) > 2:
            continue
        factor = (norm.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
        bias: Any = 0 if conv.bias is None else conv.bias
        bias = (bias - norm.running_mean) * factor
        conv.weight.mul_(factor.view(-1, *[1] * (conv.weight.dim() - 1)))
        conv.bias = nn.Parameter(bias + (norm.bias if norm.affine else 0))
        replace_module(model, norm, nn.Identity())
