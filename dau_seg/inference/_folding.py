"""Folds each batch norm into the conv before it, for a model that only predicts."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from mmcv.cnn import Conv2d, ConvModule
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck, ResNet
from torch import nn

from ..convert import replace_module
from ..ops import DAUConv2d, fold_batch_norm

_NORMS = nn.BatchNorm2d, nn.SyncBatchNorm  # a reverted SyncBN has the forward of the first


def _runs(module: Any, *kinds: Any) -> bool:
    """Whether it computes what one of these classes does, and no subclass or hook adds to that."""
    has_hooks = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return not has_hooks and any(type(module).forward is kind.forward for kind in kinds)


def _is_plain_conv(conv: Any) -> bool:
    if isinstance(conv, DAUConv2d):
        return _runs(conv, DAUConv2d)
    return _runs(conv, nn.Conv2d, Conv2d) and type(conv)._conv_forward is nn.Conv2d._conv_forward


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
        if not (_is_plain_conv(conv) and _runs(norm, *_NORMS) and norm.running_var is not None):
            continue
        if not isinstance(conv.weight, nn.Parameter) or uses.count(conv) + uses.count(norm) > 2:
            continue
        fold_batch_norm(conv, norm)
        replace_module(model, norm, nn.Identity())
