"""A checkpoint's graph, and the metadata that a consumer needs beside it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._entries import type_name
from ..engine.network import Network, swaps_channels
from ..engine.prediction import can_resize_inside
from ..engine.weights import image_steps
from ..errors import InputError
from ..models.internal import last_head
from ._graphs import EndToEnd, Logits, sliding_window
from ._onnx import Graph

ONNX_FORMAT = 1
_TRACED_SIZE = (256, 320)
_OTHER_SIZES = (229, 333), (320, 384)  # the second is for networks that need round sizes
_ANY_SIZE = (
    "The model has a part that ONNX lacks, or cannot follow to other image sizes. Export it at one "
    "size with --size H W, or run it with `dau-seg predict`."
)
_ONE_SIZE = (
    "The model has a part that ONNX lacks. Replace it, or run the model with `dau-seg predict`."
)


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
    steps = [s for s in steps if type_name(s) != "ShrinkTo" or s.get("pixels")]
    inside = steps if end_to_end and all(map(can_resize_inside, steps)) else []
    if not network.is_segmenter:  # its size is fixed: the pipeline's, or else CIFAR-10's
        size = size or network.prepare(np.zeros((32, 32, 3), np.uint8)).shape[1:]
    scaling = network.config["model"].get("data_preprocessor", {})
    order = "RGB" if swaps_channels(model.data_preprocessor) or end_to_end else "BGR"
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
    axes = {0: "batch"} | ({} if size else {2 - end_to_end: "height", 3 - end_to_end: "width"})
    sizes = [(2, image_size) for image_size in ([size] if size else _OTHER_SIZES)]
    graph = Graph(
        (EndToEnd(model, reader, inside) if end_to_end else Logits(model)).eval(),
        (_random_input(network, 1, size or _TRACED_SIZE, end_to_end),),
        {"image": axes},
        {"labels" if end_to_end else "logits": axes},
        [(_random_input(network, count, image_size, end_to_end),) for count, image_size in sizes],
        _ONE_SIZE if size else _ANY_SIZE,
    )
    return graph, metadata
