"""Segmentation heads."""

from typing import Any, NamedTuple

import torch
from mmcv.cnn import ConvModule
from mmseg.models.decode_heads import ASPPHead
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..errors import InputError
from ..ops import without_autocast

# Matrix products are the fastest way for small maps, but their cost grows with the side squared.
_MAX_CELLS, _MAX_CELLS_IN_TRAINING = 128, 1024


def last_head(model: Any) -> Any:
    head = getattr(model, "decode_head", None)
    return head[-1] if isinstance(head, nn.ModuleList) else head


class CellGrid(NamedTuple):
    """Cell i is centred on pixel ``origin + stride * i``."""

    stride: float
    origin: float = 0.0


def _cell_positions(pixel: Tensor, cells: Tensor) -> Tensor:
    """Where each pixel lies among the cells, going by the counts of both.

    It is worked out in tensors, so that an exported graph takes any image size.
    """
    pixels = pixel[-1] + 1
    powers = (2 ** torch.arange(8, dtype=torch.float32, device=pixel.device)).round()
    padded = torch.where((pixels / powers).ceil() == cells, powers, 0).amax(0)
    unpadded = torch.where((pixels / powers).floor() == cells, powers, 0).amax(0)
    stride = torch.where(unpadded > 0, unpadded, pixels / cells)
    return torch.where(padded > 0, pixel / padded.clamp(min=1), (pixel + 0.5) / stride - 0.5)


def _positions(
    cells: int, pixels: int, step: int, grid: CellGrid | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Where every ``step``-th pixel lies in a row of cells, and the cells' numbers."""
    pixel = torch.arange(pixels, dtype=torch.float32, device=device)
    cell = torch.arange(cells, dtype=torch.float32, device=device)
    position = (pixel - grid.origin) / grid.stride if grid else _cell_positions(pixel, cell[-1] + 1)
    return torch.minimum(position[::step].clamp(min=0), cell[-1]), cell


def _matrix(position: Tensor, cell: Tensor) -> Tensor:
    return (1 - (position[:, None] - cell).abs()).clamp(min=0)


def _interpolate_rows(maps: Tensor, position: Tensor, cell: Tensor) -> Tensor:
    above = position.floor()
    slopes = maps.index_select(2, torch.minimum(cell + 1, cell[-1]).long()) - maps
    rows, share = above.long(), (position - above).to(maps.dtype)[:, None]
    return torch.addcmul(maps.index_select(2, rows), slopes.index_select(2, rows), share)


def upsample_aligned(
    logits: Tensor, height: int, width: int, step: int = 1, grid: CellGrid | None = None
) -> Tensor:
    """Upsample bilinearly to every ``step``-th pixel, with each cell where the backbone has it.

    Without a ``grid``, the sizes decide. If they are those of padded layers with a power of two
    for a stride, cell i is on pixel stride * i; a plain resize would be off by up to half the
    stride. If such a stride has rounded down, a cell is in the middle of its patch. Otherwise the
    cells are spread evenly over the image.
    """
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    rows = _positions(logits.shape[2], height, step, grid, logits.device)
    columns = _positions(logits.shape[3], width, step, grid, logits.device)
    most = _MAX_CELLS_IN_TRAINING if logits.requires_grad else _MAX_CELLS
    with without_autocast(logits):
        if torch.jit.is_tracing() or max(logits.shape[2:]) > most:
            wide = _interpolate_rows(logits.transpose(2, 3).contiguous(), *columns)
            wide = wide.transpose(2, 3).contiguous()
            if torch.jit.is_tracing() or wide.requires_grad:
                return _interpolate_rows(wide, *rows)
            result = wide.new_empty(*wide.shape[:2], len(rows[0]), wide.shape[3])
            for part, maps in zip(result.split(1, 1), wide.split(1, 1), strict=True):
                part.copy_(_interpolate_rows(maps, *rows))  # no temporary is as large as the result
            return result
        down, across = (_matrix(*axis).to(logits.dtype) for axis in (rows, columns))
        return down @ (logits.contiguous() @ across.T)


@MODELS.register_module()
class AlignedFCNHead(BaseDecodeHead):
    """The paper's head: a zero-initialised 1x1 classifier, then bilinear upsampling.

    Args:
        loss_stride: Take the loss at every so many pixels along each axis.
        stride, origin: Cell i of the input map is centred on pixel ``origin + stride * i``. Needed
            unless the backbone pads its strided layers, and its stride is a power of two.
    """

    grid: CellGrid | None = None

    def __init__(
        self,
        in_channels: int,
        *,
        num_classes: int,
        loss_stride: int = 1,
        stride: float | None = None,
        origin: float = 0.0,
        **kwargs: Any,
    ) -> None:
        defaults = dict(
            out_channels=num_classes,  # else mmseg advises 1 for two classes, unfit for our loss
            dropout_ratio=0,
            loss_decode=dict(type="LabelledCrossEntropy"),
            init_cfg=dict(type="Constant", val=0, override=dict(name="conv_seg")),
        )
        super().__init__(in_channels, in_channels, num_classes=num_classes, **defaults | kwargs)
        if not (isinstance(loss_stride, int) and loss_stride > 0):
            raise InputError(f"loss_stride is {loss_stride!r}. Give a positive whole number.")
        if (stride is None and origin) or (stride is not None and not stride > 0):
            raise InputError(f"stride is {stride!r}. Give the pixels from one cell to the next.")
        self.loss_stride, self.grid = loss_stride, CellGrid(stride, origin) if stride else None

    def upsample(self, logits: Tensor, height: int, width: int, step: int = 1) -> Tensor:
        return upsample_aligned(logits, height, width, step, self.grid)

    def forward(self, inputs: tuple[Tensor, ...]) -> Tensor:
        return self.cls_seg(self._transform_inputs(inputs))

    def loss_by_feat(self, seg_logits: Tensor, batch_data_samples: list[Any]) -> dict[str, Tensor]:
        # mmseg's version would resize again, and rank the classes of every pixel for its log.
        labels = self._stack_batch_gt(batch_data_samples)
        logits = self.upsample(seg_logits, labels.shape[2], labels.shape[3], self.loss_stride)
        return self.losses(logits, labels[..., :: self.loss_stride, :: self.loss_stride])

    def losses(self, logits: Tensor, labels: Tensor) -> dict[str, Tensor]:
        """Of logits and ``[N, 1, H, W]`` labels of one size."""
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
        return self.upsample(seg_logits, *size[:2])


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
