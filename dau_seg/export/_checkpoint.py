"""What ``dau-seg export`` does."""

from pathlib import Path

import numpy as np

from .._console import say
from .._entries import type_name
from ..engine.network import Network
from ..engine.weights import Checkpoint, image_steps
from ._onnx import export_onnx

_TIMED_SIZE = (240, 320)


def export_checkpoint(checkpoint: str, out: Path, config_file: str | None) -> None:
    network = Network.load(Checkpoint.open(checkpoint), config_file)
    steps, reader = image_steps(network.config), network.reader
    steps = [step for step in steps if type_name(step) != "ShrinkTo" or step.get("pixels")]
    scaling, size = network.config["model"].get("data_preprocessor", {}), _TIMED_SIZE
    if not network.is_segmenter:  # its size is fixed: the pipeline's, or else CIFAR-10's
        size = network.prepare(np.zeros((32, 32, 3), np.uint8)).shape[1:]  # type: ignore[assignment]
    order = "RGB" if scaling.get("bgr_to_rgb") else "BGR"
    metadata = {
        "dau_seg_format": 1,
        "classes": network.classes,
        "channel_order": order if reader.band_count == 3 else "bands",
        "mean": scaling.get("mean"),
        "std": scaling.get("std"),
        "resize": steps,
        "value_range": reader.value_range,
        "bands": reader.bands,
    }
    result = export_onnx(network.model, out, (reader.band_count, *size), metadata)
    say(f"Wrote {out}, of {result.megabytes:.1f} MB.")
    say(f"onnxruntime takes {result.milliseconds:.1f} ms here for an image of {size[1]}x{size[0]},")
    say(f"and its logits are within {result.error:.1e} of PyTorch's.")
    say(f"Its input is [N, {reader.band_count}, H, W] {metadata['channel_order']} from 0 to 255,")
    say(f"less {metadata['mean']} and divided by {metadata['std']}.")
    if reader.value_range:
        say(
            "First stretch the stored values {:g} to {:g} over 0 to 255.".format(
                *reader.value_range
            )
        )
    if steps:
        say(f"The test pipeline first applies {steps}.")
    if result.drawn_over_dense > 1.5:
        say(
            f"Its per-filter DAU layers export at {result.drawn_over_dense:.0f} times the size of "
            "dense convs, and run about as much slower. Shared offsets would serve better: train "
            "with offset_groups=1 in conv_cfg."
        )
