"""The heads that learn on the features, each with a choice of conv."""

from collections.abc import Sequence
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmseg.models import ASPPHead, FCNHead, UPerHead
from torch import Tensor, nn

from dau_seg.convert import replace_module, swappable_convs
from dau_seg.models._unet import Residual

from .features import Task

CHANNELS = 128, 256, 512
NORM = dict(type="BN")
HEADS = "blocks", "deeplabv3", "fcn", "upernet"
CONVS = "dense", "auto", "separable", "narrow", "frozen"


class Blocks(nn.Module):
    """A 1x1 conv, three residual blocks and a classifier."""

    def __init__(self, task: Task, width: int, dilations: Sequence[int], conv_cfg: Any) -> None:
        super().__init__()
        self.inputs = task.block_inputs
        self.layers = nn.Sequential(
            ConvModule(sum(CHANNELS[i] for i in self.inputs), width, 1, norm_cfg=NORM),
            *(Residual(width, dilation, conv_cfg, NORM) for dilation in dilations),
            nn.Conv2d(width, task.classes, 1),
        )

    def forward(self, maps: Sequence[Tensor]) -> Tensor:
        return self.layers(torch.cat([maps[i] for i in self.inputs], 1))


def _stock_head(name: str, task: Task, width: int, dilations: Sequence[int], conv_cfg: Any) -> Any:
    shared = dict(channels=width, num_classes=task.classes, norm_cfg=NORM, conv_cfg=conv_cfg)
    if name == "upernet":
        return UPerHead(in_channels=list(CHANNELS), in_index=[0, 1, 2], **shared)
    if name == "deeplabv3":
        return ASPPHead(in_channels=CHANNELS[2], dilations=(1, *dilations), **shared)
    return FCNHead(in_channels=CHANNELS[2], **shared)


def _make_separable(head: nn.Module) -> None:
    for conv in swappable_convs(head).values():
        inputs, dilation = conv.in_channels, conv.dilation[0]
        pair = nn.Sequential(
            nn.Conv2d(inputs, inputs, 3, 1, dilation, dilation, groups=inputs, bias=False),
            nn.BatchNorm2d(inputs),
            nn.ReLU(),
            nn.Conv2d(inputs, conv.out_channels, 1, bias=False),
        )
        replace_module(head, conv, pair)


def build_head(name: str, conv: str, dilations: Sequence[int], task: Task) -> nn.Module:
    """``narrow`` has about as many weights as ``auto``; ``frozen`` has four units that stay put."""
    conv_cfg = dict(
        auto=dict(type="AutoDAU"), frozen=dict(type="DAU", units=4, offset_groups=1)
    ).get(conv)
    if name == "blocks":
        head: Any = Blocks(task, 32 if conv == "narrow" else 48, dilations, conv_cfg)
    else:
        head = _stock_head(name, task, 32 if conv == "narrow" else 64, dilations, conv_cfg)
        head.init_weights()
    if conv == "separable":
        _make_separable(head)
    for key, parameter in head.named_parameters():
        parameter.requires_grad_(not (conv == "frozen" and key.endswith(".offset")))
    return head
