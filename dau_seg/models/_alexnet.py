"""The paper's AlexNet, for classification and for segmentation."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn
from torch.nn import functional as F

from ..errors import InputError
from ..ops import without_autocast

LAYERS = ("conv1", "conv2", "conv3", "conv4", "conv5", "fc6", "fc7")
_GROUPED = "conv2", "conv4", "conv5"
_LRN = dict(k=1.0, alpha=1e-4, after_pool=False)
_POOLED = {8: ("conv1",), 16: ("conv1", "conv2"), 32: ("conv1", "conv2", "conv5")}


def _magnification(layer: str, output_stride: int) -> int:
    """How much finer a layer's input is than in the stride-32 network."""
    if layer == "fc6":
        return 32 // output_stride
    return 2 if layer in ("conv3", "conv4", "conv5") and output_stride == 8 else 1


def local_response_norm(x: Tensor, k: float = 1.0, alpha: float = 1e-4) -> Tensor:
    """``nn.LocalResponseNorm(5, alpha, k=k)``, without its slow 3-D pooling and general power."""
    channel = torch.arange(int(x.shape[1]), device=x.device)  # a constant to ONNX export
    neighbours = ((channel[:, None] - channel).abs() <= 2).float() * (alpha / 5)
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    with without_autocast(x):  # a square can overflow float16
        kernel = neighbours.to(x.dtype)[..., None, None]
        root = F.conv2d(x * x, kernel, torch.full_like(channel, k, dtype=x.dtype)).rsqrt()
    return x * (root * root.sqrt())


@MODELS.register_module()
class AlexNet(BaseModule):
    """AlexNet, with fc6 and fc7 as convolutions.

    Output cell (i, j) is centred on input pixel ``output_stride * (i, j)``, at any image size.
    Weights load across output strides: the offsets are scaled for the removed pools.

    Args:
        channels: The widths of conv1 to conv5, fc6 and fc7.
        output_stride: 32; 16, without pool5; or 8, without pool2 as well. A removed pool doubles
            the dilation of the later layers, and so the first spread of their offsets.
        conv_cfg: Builds the layers in ``conv_layers``. None is a dense conv.
        conv_layers: The layers to which ``conv_cfg`` applies.
        units: DAU units by layer name, where they differ from those of ``conv_cfg``.
        dilations: Dilations by layer name, where they differ from those of the output stride.
        norm: "LRN" after conv1 and conv2, "BN" after every layer, or None.
        dropout: After fc6 and fc7.
        classifier: Pad only conv2 to conv5, so that 227x227 pixels give one output cell.
        in_channels: The image's bands.
        groups: Of conv2, conv4 and conv5. The original has 2.
        lrn: For ``norm="LRN"``: ``k`` and ``alpha`` as in ``nn.LocalResponseNorm``, and
            ``after_pool=True`` for weights that were trained with each pool before its LRN.
        fc6_kernel: 6 is the classifier's.
        fc_norm: "BN" after fc6 and fc7 alone, for when they start untrained.
    """

    kept_dense = ("fc6.conv",)  # by `to_dau`, unless it is named

    def __init__(
        self,
        channels: Sequence[int] = (96, 256, 384, 384, 256, 4096, 4096),
        output_stride: int = 8,
        conv_cfg: Mapping[str, Any] | None = None,
        conv_layers: Sequence[str] = LAYERS[1:5],
        units: Mapping[str, int] | None = None,
        dilations: Mapping[str, int] | None = None,
        norm: str | None = "LRN",
        dropout: float = 0.5,
        classifier: bool = False,
        init_cfg: Any = None,
        in_channels: int = 3,
        groups: int = 1,
        lrn: Mapping[str, Any] | None = None,
        fc6_kernel: int = 6,
        fc_norm: str | None = None,
    ) -> None:
        super().__init__(init_cfg)
        units, dilations = units or {}, dilations or {}
        if len(channels) != len(LAYERS):
            raise InputError(f"channels must give the widths of {LAYERS}, got {channels}.")
        if output_stride not in _POOLED:
            raise InputError(f"output_stride must be 8, 16 or 32, got {output_stride!r}.")
        if norm not in ("LRN", "BN", None):
            raise InputError(f"norm must be 'LRN', 'BN' or None, got {norm!r}.")
        if fc_norm not in ("BN", None):
            raise InputError(f"fc_norm must be 'BN' or None, got {fc_norm!r}.")
        if lrn and set(lrn) - set(_LRN):
            raise InputError(f"lrn is {dict(lrn)}. Its keys are {list(_LRN)}.")
        if unknown := {*conv_layers, *dilations} - set(LAYERS):
            raise InputError(f"AlexNet has no layer {sorted(unknown)}. It has {LAYERS}.")
        if unused := set(units) - set(conv_layers if conv_cfg else ()):
            raise InputError(f"units names {sorted(unused)}: set conv_cfg and conv_layers for it.")
        self.conv_layers, self.norm = tuple(conv_layers), norm
        self.dropout, self.classifier = dropout, classifier
        self._pooled, self._lrn = _POOLED[output_stride], _LRN | dict(lrn or {})
        # In the state dict, so that saved offsets always come with the scale that they are in.
        self.output_stride: Tensor
        self.register_buffer("output_stride", torch.tensor(output_stride))

        kernels = 11, 5, 3, 3, 3, fc6_kernel, 1
        for name, inputs, width, kernel in zip(
            LAYERS, (in_channels, *channels), channels, kernels, strict=False
        ):
            dilation = dilations.get(name, _magnification(name, output_stride))
            unpadded = classifier and name in ("conv1", "fc6")
            config = dict(conv_cfg) if conv_cfg and name in conv_layers else None
            if config and name in units:
                config["units"] = units[name]
            has_batch_norm = norm == "BN" or (fc_norm and name in ("fc6", "fc7"))
            block = ConvModule(
                inputs,
                width,
                kernel,
                stride=4 if name == "conv1" else 1,
                padding=0 if unpadded else (dilation * (kernel - 1) + 1) // 2,
                dilation=dilation,
                groups=groups if name in _GROUPED else 1,
                conv_cfg=config,
                norm_cfg=dict(type="BN") if has_batch_norm else None,
            )
            nn.init.xavier_uniform_(block.conv.weight)
            block.is_init = True  # or init_weights would replace Glorot's weights with Kaiming's
            self.add_module(name, block)

    def forward(self, x: Tensor) -> tuple[Tensor]:
        x = x.contiguous(memory_format=torch.channels_last)  # pooling is several times faster so
        for name in LAYERS:
            x = getattr(self, name)(x)
            has_lrn = self.norm == "LRN" and name in ("conv1", "conv2")
            if has_lrn and not self._lrn["after_pool"]:
                x = local_response_norm(x, self._lrn["k"], self._lrn["alpha"])
            if name in self._pooled:
                x = F.max_pool2d(x, 3, 2, padding=0 if self.classifier else 1)
            if has_lrn and self._lrn["after_pool"]:
                x = local_response_norm(x, self._lrn["k"], self._lrn["alpha"])
            if name in ("fc6", "fc7") and self.dropout:
                x = F.dropout(x, self.dropout, self.training)
        if self.fc6.dilation[0] * (self.fc6.kernel_size[0] - 1) % 2 and not self.classifier:
            # An even kernel's outputs lie between the cells; their mean lies on them again.
            x = F.avg_pool2d(x, 2, 1)
        return (x,)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        stride = int(self.output_stride)
        saved_stride = int(state_dict.get(f"{prefix}output_stride", stride))
        for name in LAYERS:
            key = f"{prefix}{name}.conv.offset"
            if key in state_dict:
                scale = _magnification(name, stride) / _magnification(name, saved_stride)
                state_dict[key] = state_dict[key] * scale
        state_dict[f"{prefix}output_stride"] = self.output_stride.clone()
        super()._load_from_state_dict(state_dict, prefix, *args)
