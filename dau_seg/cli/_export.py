"""Write a checkpoint as an ONNX model of standard operators, for any image size."""

import argparse
from pathlib import Path

from ._arguments import add_checkpoint, check_not_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: beside the checkpoint")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from .._console import say
    from ..convert._export import export_onnx
    from ..engine._checkpoint import Checkpoint
    from ..engine._network import Network
    from ..engine._stored_config import image_steps

    out = arguments.out or arguments.checkpoint.with_suffix(".onnx")
    check_not_input(out, arguments.checkpoint)
    network = Network.load(Checkpoint.open(arguments.checkpoint), arguments.config)
    steps, scaling = (
        image_steps(network.config),
        network.config["model"].get("data_preprocessor", {}),
    )
    size = (160, 192)
    if not network.is_segmenter:  # its size is fixed: the pipeline's, or else CIFAR-10's
        size = network.prepare(np.zeros((32, 32, 3), np.uint8)).shape[1:]  # type: ignore[assignment]
    metadata = {
        "dau_seg_format": 1,
        "classes": network.classes,
        "channel_order": "RGB" if scaling.get("bgr_to_rgb") else "BGR",
        "mean": scaling.get("mean"),
        "std": scaling.get("std"),
        "resize": steps,
    }
    error = export_onnx(network.model, out, size, metadata)
    say(f"Wrote {out}. onnxruntime's logits are within {error:.1e} of PyTorch's.")
    say(f"Its input is [N, 3, H, W] {metadata['channel_order']} from 0 to 255,")
    say(f"less {metadata['mean']} and divided by {metadata['std']}.")
    if steps:
        say(f"The test pipeline first applies {steps}.")
