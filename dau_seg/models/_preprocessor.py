"""mmseg's and mmengine's preprocessors, which here never make the host wait for a GPU."""

from typing import Any

import torch
from mmengine.model import BaseDataPreprocessor, ImgDataPreprocessor
from mmseg.models import SegDataPreProcessor
from mmseg.registry import MODELS


class _NonBlocking(BaseDataPreprocessor):
    """Theirs copy with a wait, and swap the channels by an index that they copy for each image."""

    def __init__(self, bgr_to_rgb: bool = False, rgb_to_bgr: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.swaps_channels, self._non_blocking = bgr_to_rgb or rgb_to_bgr, True

    def forward(self, data: dict[str, Any], training: bool = False) -> Any:
        images = data["inputs"]
        if self.swaps_channels and len(images[0]) == 3:
            images = self.cast_data(images)
            is_stacked = isinstance(images, torch.Tensor)
            data = dict(data, inputs=images.flip(1) if is_stacked else [i.flip(0) for i in images])
        return super().forward(data, training)


class NonBlockingSegPreProcessor(_NonBlocking, SegDataPreProcessor): ...


class NonBlockingImgPreprocessor(_NonBlocking, ImgDataPreprocessor): ...


NON_BLOCKING = {
    "SegDataPreProcessor": NonBlockingSegPreProcessor,
    "ImgDataPreprocessor": NonBlockingImgPreprocessor,
}


@MODELS.register_module()
class ChannelsLastPreProcessor(NonBlockingSegPreProcessor):
    """Its batch is channels-last. Each layer passes that on, in stock backbones too."""

    def forward(self, data: dict[str, Any], training: bool = False) -> dict[str, Any]:
        batch = super().forward(data, training)
        return batch | dict(inputs=batch["inputs"].contiguous(memory_format=torch.channels_last))
