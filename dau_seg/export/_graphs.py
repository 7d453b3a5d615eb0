"""A checkpoint's graph, with what goes around its model, and the metadata beside it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._entries import type_name
from ..checkpoints import ONNX_FORMAT, image_steps
from ..errors import InputError
from ..inference import Network, can_resize_inside, resized, swaps_channels
from ..io import ImageReader
from ..models import last_head, run_on_image
from ._onnx import Graph

_TRACED_SIZE = (256, 320)
_OTHER_SIZES = (229, 333), (320, 384)  # the second is for networks that need round sizes
_ANY_SIZE = (
    "The model has a part that ONNX lacks, or cannot follow to other image sizes. Export it at one "
    "size with --size H W, or run it with `dau-seg predict`."
)
_ONE_SIZE = (
    "The model has a part that ONNX lacks. Replace it, or run the model with `dau-seg predict`."
)


class Logits(nn.Module):
    """From a normalised image to the logits: at the image's size, for a segmenter."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: Tensor) -> Tensor:
        return run_on_image(self.model, image)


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

    def _infer(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The image's logits, and the network's own input and output."""
        if not (window := sliding_window(self.logits.model)):
            return (logits := self.logits(image)), image, logits
        down, across = map(_Windows, image.shape[2:], window["crop_size"], window["stride"])
        windows = down.cut(across.cut(image).transpose(2, 3)).transpose(2, 3)
        logits = self.logits(windows)
        return across.join(down.join(logits.transpose(2, 3)).transpose(2, 3)), windows, logits

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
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
        logits, *network_ends = self._infer(self._padded(self._normalised(pixels)))
        logits = logits[..., : pixels.shape[2], : pixels.shape[3]]
        if self.steps:
            resize = dict(mode="bilinear", align_corners=model.align_corners)
            logits = F.interpolate(logits, image.shape[1:3], **resize)
        return self.labels(logits), logits, *network_ends

    def labels(self, logits: Tensor) -> Tensor:
        model = self.logits.model
        if model.out_channels == 1:
            return (logits[:, 0].sigmoid() > last_head(model).threshold).byte()
        return logits.argmax(1).byte() if model.out_channels <= 256 else logits.argmax(1)


def _random_input(network: Network, count: int, size: Sequence[int], as_pixels: bool) -> Tensor:
    reader, generator = network.reader, torch.Generator().manual_seed(0)
    if not as_pixels:
        return torch.randn(count, reader.band_count, *size, generator=generator)
    bands = max(reader.bands) + 1 if reader.bands else 3
    shares = torch.rand(count, *size, bands, generator=generator)
    if reader.value_range:
        low, high = torch.zeros(bands), torch.ones(bands)
        chosen = list(reader.bands or range(bands))
        low[chosen], high[chosen] = torch.tensor(reader.ends).float()
        return low + shares * (high - low)
    return (256 * shares).byte()


def checkpoint_graph(
    network: Network, end_to_end: bool, size: Sequence[int] | None, steps: list[Any] | None = None
) -> tuple[Graph, dict[str, Any]]:
    """``steps`` replace those of the test pipeline."""
    model, reader = network.model, network.reader
    steps = image_steps(network.config) if steps is None else steps
    if end_to_end and not network.is_segmenter:
        raise InputError("end_to_end is for segmenters, and this is a classifier. Leave it out.")
    own_steps = steps = [s for s in steps if type_name(s) != "ShrinkTo" or s.get("pixels")]
    if size:  # a step that would never act on it only costs time
        steps = [s for s in steps if s.get("factor") != 1 or math.prod(size) > s.get("above", 0)]
    inside = steps if end_to_end and all(map(can_resize_inside, steps)) else []
    if not network.is_segmenter:  # its size is fixed: the pipeline's, or else CIFAR-10's
        size = size or network.prepare(np.zeros((32, 32, 3), np.uint8)).shape[1:]
    scaling = network.config["model"].get("data_preprocessor", {})
    own_order = "RGB" if swaps_channels(model.data_preprocessor) else "BGR"
    order = "RGB" if end_to_end else own_order
    padding = getattr(model.data_preprocessor, "test_cfg", None)
    # What is left for the consumer to do.
    metadata = {
        "dau_seg_format": ONNX_FORMAT,
        "classes": network.classes,
        "palette": network.palette,
        "end_to_end": end_to_end,
        "size": list(size) if size else None,
        "channel_order": order
        if reader.band_count == 3 and not (end_to_end and reader.bands)
        else "bands",
        "resize": [] if inside else steps,
        "sliding_window": sliding_window(model),
    }
    outside = {
        "mean": scaling.get("mean"),
        "std": scaling.get("std"),
        "value_range": reader.value_range,
        "bands": reader.bands,
        "pad": dict(padding) if padding else None,
        "threshold": getattr(last_head(model), "threshold", None)
        if getattr(model, "out_channels", 0) == 1
        else None,
        "align_corners": getattr(model, "align_corners", None),
    }
    metadata |= dict.fromkeys(outside) if end_to_end else outside
    # What our own commands do around the bare network.
    metadata["network"] = dict(outside, end_to_end=False, channel_order=own_order, resize=own_steps)
    axes = {0: "batch"} | ({} if size else {2 - end_to_end: "height", 3 - end_to_end: "width"})
    sizes = [(2, image_size) for image_size in ([size] if size else _OTHER_SIZES)]
    module = EndToEnd(model, reader, inside) if end_to_end else Logits(model)
    graph = Graph(
        module.eval(),
        (_random_input(network, 1, size or _TRACED_SIZE, end_to_end),),
        {"image": axes},
        {"labels" if end_to_end else "logits": axes},
        [(_random_input(network, count, image_size, end_to_end),) for count, image_size in sizes],
        _ONE_SIZE if size else _ANY_SIZE,
        getattr(module, "labels", None),
    )
    return graph, metadata
