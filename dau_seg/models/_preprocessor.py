"""mmseg's preprocessor, with its batch in the faster memory format."""

from typing import Any

import torch
from mmseg.models import SegDataPreProcessor
from mmseg.registry import MODELS


@MODELS.register_module()
class ChannelsLastPreProcessor(SegDataPreProcessor):
    """Each layer passes the format on, so a stock backbone runs in it too."""

    def forward(self, data: dict[str, Any], training: bool = False) -> dict[str, Any]:
        batch = super().forward(data, training)
        return batch | dict(inputs=batch["inputs"].contiguous(memory_format=torch.channels_last))
