"""A light encoder-decoder with skip connections."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn
from torch.nn import functional as F

from ..errors import InputError
from ._heads import AlignedFCNHead, upsample_aligned

Settings = Mapping[str, Any] | None
_BATCH_NORM = dict(type="BN")


class Residual(nn.Module):
    """A 3x3 conv, which ``conv_cfg`` builds, and a 1x1 conv, added to their input."""

    def __init__(self, width: int, dilation: int, conv_cfg: Settings, norm_cfg: Settings) -> None:
        super().__init__()
        self.spatial = ConvModule(
            width,
            width,
            3,
            padding=dilation,
            dilation=dilation,
            conv_cfg=conv_cfg,
            norm_cfg=norm_cfg,
        )
        # Before a batch norm the weights' size only sets their effective learning rate, so a DAU
        # layer starts at the dense conv's size.
        nn.init.normal_(self.spatial.conv.weight, std=(2 / (9 * width)) ** 0.5)
        self.mix = ConvModule(width, width, 1, norm_cfg=norm_cfg, act_cfg=None)

    def forward(self, x: Tensor) -> Tensor:
        return (x + self.mix(self.spatial(x))).relu_()


@MODELS.register_module()
class UNetEncoder(BaseModule):
    """Stages of a dense stride-2 conv and residual blocks. It returns the image and every stage.

    Args:
        channels: Each stage's width.
        dilations: For each stage, a dilation for each block. For DAU they only set where the
            offsets start.
        conv_cfg: Builds the blocks' 3x3 convs. None is a dense conv.
    """

    def __init__(
        self,
        in_channels: int = 3,
        channels: Sequence[int] = (16, 32, 64, 96, 128),
        dilations: Sequence[Sequence[int]] = ((), (), (1, 2), (1, 2), (1, 2)),
        conv_cfg: Settings = None,
        norm_cfg: Settings = _BATCH_NORM,
        init_cfg: Any = None,
    ) -> None:
        super().__init__(init_cfg)
        if len(channels) != len(dilations):
            raise InputError(
                f"channels has {len(channels)} stages and dilations {len(dilations)}. "
                "Give both one entry for each stage."
            )
        self.stages = nn.ModuleList(
            nn.Sequential(
                ConvModule(inputs, width, 3, stride=2, padding=1, norm_cfg=norm_cfg),
                *(Residual(width, dilation, conv_cfg, norm_cfg) for dilation in blocks),
            )
            for inputs, width, blocks in zip(
                (in_channels, *channels), channels, dilations, strict=False
            )
        )

    def forward(self, x: Tensor) -> list[Tensor]:
        maps = [x.contiguous(memory_format=torch.channels_last)]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return maps


class DirectClassifier(nn.Module):
    """Two 1x1 layers on two maps and on the coarser one's local mean.

    It has no batch norm, which in a small batch takes out each image's class. Its heavy dropout
    is what lets it learn from a few images of a class.
    """

    def __init__(self, in_channels: Sequence[int], width: int, classes: int) -> None:
        super().__init__()
        self.dropout = nn.Dropout(0.5)
        self.fine, self.coarse = (nn.Conv2d(inputs, width, 1) for inputs in in_channels)
        self.pool = nn.AvgPool2d(7, stride=1, padding=3, count_include_pad=False)
        self.context = nn.Conv2d(in_channels[1], width, 1, bias=False)
        self.conv_seg = nn.Conv2d(width, classes, 1)
        for parameter in self.conv_seg.parameters():
            nn.init.zeros_(parameter)

    def forward(self, fine: Tensor, coarse: Tensor) -> Tensor:
        coarse = self.coarse(self.dropout(coarse)) + self.context(self.dropout(self.pool(coarse)))
        fine = self.fine(self.dropout(fine))
        return self.conv_seg(F.gelu(fine + upsample_aligned(coarse, fine.shape[2], fine.shape[3])))


@MODELS.register_module()
class UNetHead(AlignedFCNHead):
    """Climbs from a backbone's coarsest map to its finest, and adds each map on the way.

    Args:
        in_channels, in_index, strides: The maps, finest first. A stride is the last, or twice it.
        output_stride: The climb ends here; finer maps are not used.
        widths: The decoder's width at each of them.
        dilations: For each, a dilation for each residual block. Without any, it gets a dense 3x3.
        conv_cfg: Builds the blocks' 3x3 convs. None is a dense conv.
        direct_channels: For a pretrained backbone: the hidden width of a classifier on the two
            coarsest maps, whose scores the decoder then only corrects. It starts at zero, so a
            checkpoint without it gives what it gave.
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        in_index: Sequence[int],
        strides: Sequence[int],
        widths: Sequence[int],
        dilations: Sequence[Sequence[int]],
        output_stride: int = 4,
        norm_cfg: Settings = _BATCH_NORM,
        direct_channels: int = 0,
        **kwargs: Any,
    ) -> None:
        if len(set(map(len, (in_channels, in_index, strides, widths, dilations)))) > 1:
            raise InputError(
                "Give in_channels, in_index, strides, widths and dilations one length."
            )
        first = sum(stride < output_stride for stride in strides)
        in_channels, in_index = in_channels[first:], in_index[first:]
        widths, dilations = widths[first:], dilations[first:]
        # Every pixel's loss would cost as much as the decoder, and say little more.
        kwargs.setdefault("loss_stride", max(1, strides[first] // 2))
        if strides[first] & (strides[first] - 1):  # no power of two: the patches of a transformer
            kwargs = dict(stride=strides[first], origin=(strides[first] - 1) / 2) | kwargs
        super().__init__(widths[0], norm_cfg=norm_cfg, **kwargs)
        self._init_inputs(list(in_channels), list(in_index), "multiple_select")
        self._doubles = [coarse > fine for fine, coarse in pairwise(strides[first:])]
        self.skips, self.narrows, self.blocks = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        for level, (inputs, width) in enumerate(zip(in_channels, widths, strict=True)):
            kernel = 3 if inputs < width / 2 else 1  # the image itself has too few channels
            linear = dict(norm_cfg=norm_cfg, act_cfg=None)
            self.skips.append(ConvModule(inputs, width, kernel, padding=kernel // 2, **linear))
            if level:
                self.narrows.append(ConvModule(width, widths[level - 1], 1, **linear))
            blocks = [Residual(width, d, self.conv_cfg, norm_cfg) for d in dilations[level]]
            plain = [] if blocks else [ConvModule(width, width, 3, padding=1, norm_cfg=norm_cfg)]
            self.blocks.append(nn.Sequential(*blocks, *plain))
        self.direct_stride = strides[-2] if direct_channels else 0
        if direct_channels:
            self.direct = DirectClassifier(in_channels[-2:], direct_channels, self.out_channels)

    def _scores(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
        logits = self.cls_seg(self.decode(inputs))
        if not self.direct_stride:
            return logits, None
        direct = self.direct(*self._transform_inputs(inputs)[-2:])
        return logits + upsample_aligned(direct, logits.shape[2], logits.shape[3]), direct

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        return self._scores(inputs)[0]

    def loss(self, inputs: Sequence[Any], samples: list[Any], train_cfg: Any) -> dict[str, Tensor]:
        logits, direct = self._scores(inputs)
        losses = self.loss_by_feat(logits, samples)
        if direct is None:
            return losses
        labels = self._stack_batch_gt(samples)[..., :: self.direct_stride, :: self.direct_stride]
        return losses | {
            f"{name}_direct": direct_loss / 2
            for name, direct_loss in self.losses(direct, labels).items()
        }

    def decode(self, inputs: Sequence[Tensor], context: Tensor | None = None) -> Tensor:
        """``context`` is added to the coarsest map."""
        maps = self._transform_inputs(inputs)
        x = self.skips[-1](maps[-1])
        x = self.blocks[-1]((x if context is None else x + context).relu_())
        for level in reversed(range(len(maps) - 1)):
            skip, x = self.skips[level](maps[level]), self.narrows[level](x)
            if self._doubles[level]:
                # Doubling and cropping keeps the cells in place at odd sizes; a resize would not.
                x = F.interpolate(x, scale_factor=2)[..., : skip.shape[2], : skip.shape[3]]
            x = self.blocks[level]((skip + x).relu_())
        return x
