"""Image classifiers."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmengine.model import BaseModel
from mmseg.registry import MODELS
from torch import Tensor, nn
from torch.nn import functional as F


@MODELS.register_module()
class ShallowNet(nn.Module):
    """The paper's CIFAR-10 network: three convs, each with batch norm and max-pooling.

    Args:
        conv_cfg: Builds all three. None is a dense conv.
        first_units: DAU units in the first layer, which the paper keeps at 4.
    """

    def __init__(
        self,
        channels: Sequence[int] = (96, 96, 192),
        kernel_size: int = 5,
        conv_cfg: Mapping[str, Any] | None = None,
        first_units: int = 4,
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList()
        for inputs, width in zip((3, *channels), channels, strict=False):
            config = dict(conv_cfg) if conv_cfg else None
            if config and config["type"] == "DAU" and not self.layers:
                config["units"] = first_units
            geometry = dict(kernel_size=kernel_size, padding=kernel_size // 2)
            block = ConvModule(
                inputs, width, **geometry, conv_cfg=config, norm_cfg=dict(type="BN"), act_cfg=None
            )
            nn.init.xavier_uniform_(block.conv.weight)
            self.layers.append(block)

    def forward(self, x: Tensor) -> tuple[Tensor]:
        x = x.contiguous(memory_format=torch.channels_last)
        for block in self.layers:
            # ReLU and max-pooling commute, and this order leaves ReLU a quarter of the values.
            x = F.max_pool2d(block(x), 2).relu()
        return (x,)


@MODELS.register_module()
class ImageClassifier(BaseModel):
    """A backbone and one linear layer on its last map, flattened.

    Args:
        features: The size of that map: channels times height times width.
    """

    def __init__(
        self,
        backbone: dict[str, Any],
        features: int,
        num_classes: int,
        data_preprocessor: dict[str, Any] | None = None,
        init_cfg: Any = None,
    ) -> None:
        super().__init__(data_preprocessor, init_cfg)
        self.backbone = MODELS.build(backbone)
        self.head = nn.Linear(features, num_classes)
        nn.init.xavier_uniform_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, inputs: Tensor, data_samples: Any = None, mode: str = "tensor") -> Any:
        """``data_samples`` holds the labels."""
        logits = self.head(self.backbone(inputs)[-1].flatten(1))
        if mode == "tensor":
            return logits
        labels = torch.as_tensor(data_samples, device=logits.device)
        if mode == "loss":
            return {"loss": F.cross_entropy(logits, labels)}
        return [dict(logits=row, label=label) for row, label in zip(logits, labels, strict=True)]
