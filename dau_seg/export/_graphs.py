"""What goes around a checkpoint's model in its exported graph."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..engine.network import swaps_channels
from ..engine.prediction import resized
from ..io import ImageReader
from ..models.internal import last_head


class Logits(nn.Module):
    """From a normalised image to the logits: at the image's size, for a segmenter."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: Tensor) -> Tensor:
        if last_head(self.model) is None:
            return self.model(image, mode="tensor")
        return self.model.encode_decode(image, [dict(img_shape=image.shape[2:])])


class _Windows:
    """mmseg's sliding windows along one axis."""

    def __init__(self, length: Any, crop: int, stride: int) -> None:
        length, self.crop, self.stride = torch.as_tensor(length), crop, stride
        self.size: Any = length.clamp(max=crop)
        self.last = length - self.size  # the last window ends with the image
        self.count: Any = (self.last + stride - 1) // stride + 1
        self.pixels = torch.arange(length)

    def _start(self, window: Tensor) -> Tensor:
        return torch.minimum(window * self.stride, self.last)

    def cut(self, image: Tensor) -> Tensor:
        """From ``[N, C, H, W]`` to ``[N * count, C, H, size]``."""
        index = self._start(torch.arange(self.count))[:, None] + torch.arange(self.size)
        return image[..., index].permute(0, 3, 1, 2, 4).flatten(0, 1)

    def join(self, parts: Tensor) -> Tensor:
        """The reverse, as each pixel's mean over the windows that hold it."""
        parts = parts.reshape(-1, self.count, *parts.shape[1:]).permute(0, 2, 3, 1, 4).flatten(3)
        latest = torch.where(self.pixels >= self.last, self.count - 1, self.pixels // self.stride)
        total = covering = torch.zeros(())
        for back in range(math.ceil(self.crop / self.stride) + 1):
            window = (latest - back).clamp(min=0)
            place = self.pixels - self._start(window)
            holds = ((latest >= back) & (place >= 0) & (place < self.size)).float()
            index = window * self.size + torch.minimum(place.clamp(min=0), self.size - 1)
            total, covering = total + holds * parts.index_select(3, index), covering + holds
        return total / covering


def sliding_window(model: Any) -> dict[str, list[int]] | None:
    settings = getattr(model, "test_cfg", None) or {}
    is_sliding = settings.get("mode") == "slide"
    return {key: list(settings[key]) for key in ("crop_size", "stride")} if is_sliding else None


class EndToEnd(nn.Module):
    """From ``[N, H, W, bands]`` pixels as a file has them to ``[N, H, W]`` labels, and the logits.

    Args:
        steps: The test pipeline's resizing steps.
    """

    def __init__(self, model: Any, reader: ImageReader, steps: Sequence[Mapping[str, Any]]) -> None:
        super().__init__()
        self.logits, self.reader, self.steps = Logits(model), reader, steps

    def _normalised(self, image: Tensor) -> Tensor:
        scaling = self.logits.model.data_preprocessor
        if self.reader.band_count == 3 and not swaps_channels(scaling):
            image = image.flip(1)  # the pipeline holds BGR
        return (image - scaling.mean) / scaling.std if scaling._enable_normalize else image

    def _padded(self, image: Tensor) -> Tensor:
        scaling = self.logits.model.data_preprocessor
        padding = getattr(scaling, "test_cfg", None) or {}
        if multiple := padding.get("size_divisor"):
            rows, columns = (
                (side + multiple - 1) // multiple * multiple - side for side in image.shape[2:]
            )
        elif least := padding.get("size"):
            rows, columns = (
                (a - b + abs(a - b)) // 2 for a, b in zip(least, image.shape[2:], strict=True)
            )
        else:
            return image
        return F.pad(image, (0, columns, 0, rows), value=scaling.pad_val)

    def _infer(self, image: Tensor) -> Tensor:
        if not (window := sliding_window(self.logits.model)):
            return self.logits(image)
        down, across = map(_Windows, image.shape[2:], window["crop_size"], window["stride"])
        logits = self.logits(down.cut(across.cut(image).transpose(2, 3)).transpose(2, 3))
        return across.join(down.join(logits.transpose(2, 3)).transpose(2, 3))

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        model, pixels = self.logits.model, image.permute(0, 3, 1, 2).float()
        if bands := self.reader.bands:
            pixels = pixels[:, list(bands) * (3 if len(bands) == 1 else 1)]
        if self.reader.value_range:
            low, high = (
                pixels.new_tensor(ends).view(-1, 1, 1) for ends in self.reader.ends.tolist()
            )
            pixels = torch.where(pixels.isnan(), low, pixels)
            pixels = ((pixels.maximum(low).minimum(high) - low) * (255 / (high - low))).round()
        for step in self.steps:
            pixels = resized(pixels, step)
        logits = self._infer(self._padded(self._normalised(pixels)))
        logits = logits[..., : pixels.shape[2], : pixels.shape[3]]
        if self.steps:
            resize = dict(mode="bilinear", align_corners=model.align_corners)
            logits = F.interpolate(logits, image.shape[1:3], **resize)
        return self.labels(logits), logits

    def labels(self, logits: Tensor) -> Tensor:
        model = self.logits.model
        if model.out_channels == 1:
            return (logits[:, 0].sigmoid() > last_head(model).threshold).byte()
        return logits.argmax(1).byte() if model.out_channels <= 256 else logits.argmax(1)
