"""Segmentation heads."""

from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmseg.models.decode_heads import ASPPHead
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..ops.internal import without_autocast


def _interpolation(cells: int, pixels: int, device: torch.device) -> Tensor:
    """The [pixels, cells] matrix that spreads cell i around pixel stride * i."""
    # The stride is the smallest power of two that needs no more cells than there are.
    # It is worked out in tensors, so that an exported graph takes any image size.
    pixel = torch.arange(pixels, dtype=torch.float32, device=device)
    cell = torch.arange(cells, dtype=torch.float32, device=device)
    strides = (2 ** torch.arange(8, dtype=torch.float32, device=device)).round()
    stride = torch.where(pixel[-1] < strides * (cell[-1] + 1), strides, strides[-1]).amin(0)
    position = torch.minimum(pixel / stride, cell[-1])
    return (1 - (position[:, None] - cell).abs()).clamp(min=0)


def upsample_aligned(logits: Tensor, height: int, width: int) -> Tensor:
    """Upsample bilinearly, taking cell (i, j) to be centred on pixel stride * (i, j).

    That is where padded strided layers put it. A plain resize assumes other centres, and is off
    by up to half the stride.
    """
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    rows = _interpolation(logits.shape[2], height, logits.device).to(logits.dtype)
    columns = _interpolation(logits.shape[3], width, logits.device).to(logits.dtype)
    with without_autocast(logits):
        return rows @ (logits.contiguous() @ columns.T)


@MODELS.register_module()
class AlignedFCNHead(BaseDecodeHead):
    """The paper's head: a zero-initialised 1x1 classifier, then bilinear upsampling.

    Args:
        loss_stride: Take the loss at every so many pixels along each axis; a power of two.
    """

    def __init__(
        self, in_channels: int, *, num_classes: int, loss_stride: int = 1, **kwargs: Any
    ) -> None:
        defaults = dict(
            out_channels=num_classes,  # else mmseg advises 1 for two classes, unfit for our loss
            dropout_ratio=0,
            loss_decode=dict(type="LabelledCrossEntropy"),
            init_cfg=dict(type="Constant", val=0, override=dict(name="conv_seg")),
        )
        super().__init__(in_channels, in_channels, num_classes=num_classes, **defaults | kwargs)
        self.loss_stride = loss_stride

    def forward(self, inputs: tuple[Tensor, ...]) -> Tensor:
        return self.cls_seg(self._transform_inputs(inputs))

    def loss_by_feat(self, seg_logits: Tensor, batch_data_samples: list[Any]) -> dict[str, Tensor]:
        # mmseg's version would resize again, and rank the classes of every pixel for its log.
        labels = self._stack_batch_gt(batch_data_samples)
        labels = labels[..., :: self.loss_stride, :: self.loss_stride]
        logits = upsample_aligned(seg_logits, *labels.shape[2:])
        weight = self.sampler.sample(logits, labels) if self.sampler else None
        several = isinstance(self.loss_decode, nn.ModuleList)
        losses: dict[str, Tensor] = {}
        for loss in self.loss_decode if several else [self.loss_decode]:
            value = loss(logits, labels[:, 0], weight=weight, ignore_index=self.ignore_index)
            losses[loss.loss_name] = losses.get(loss.loss_name, 0) + value
        return losses

    def predict_by_feat(self, seg_logits: Tensor, batch_img_metas: list[dict[str, Any]]) -> Tensor:
        meta = batch_img_metas[0]
        is_window = isinstance(meta["img_shape"], torch.Size)  # how mmseg marks sliding inference
        size = meta["img_shape"] if is_window else meta.get("pad_shape", meta["img_shape"])
        return upsample_aligned(seg_logits, *size[:2])


@MODELS.register_module()
class DAUContextHead(ASPPHead):
    """DeepLabV3's head with one DAU layer in place of the parallel dilated branches.

    Args:
        reach: The offsets start spread over this many cells each way.
        dau_cfg: The layer's settings, as in ``conv_cfg``.
    """

    def __init__(
        self, reach: int = 12, dau_cfg: dict[str, Any] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(dilations=(1,), **kwargs)
        self.aspp_modules[0] = ConvModule(
            self.in_channels,
            self.channels,
            3,
            padding=reach,
            dilation=reach,
            conv_cfg=dict(type="DAU", units=6) | dict(dau_cfg or {}),
            norm_cfg=self.norm_cfg,
            act_cfg=self.act_cfg,
        )
