"""Write a checkpoint as an ONNX model of standard operators."""

import argparse
from pathlib import Path

from ._arguments import add_checkpoint, add_scale, keywords, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the ONNX file (default: beside the checkpoint)"
    )
    parser.add_argument(
        "--end-to-end",
        action="store_true",
        help="put resizing, normalisation and the argmax into the graph",
    )
    parser.add_argument(
        "--size",
        type=positive,
        nargs=2,
        metavar=("H", "W"),
        help="export for this input size alone (default: any size)",
    )
    parser.add_argument(
        "--whole-pixels", action="store_true", help="round the offsets: faster, and less exact"
    )
    add_scale(parser)
    parser.add_argument(
        "--int8", action="store_true", help="quantise the file, calibrating on --images"
    )
    parser.add_argument(
        "--images",
        metavar="DIR",
        help="images on which --whole-pixels and --int8 measure their effect",
    )


def default_file(checkpoint: str) -> Path:
    """Beside it, and named after it. A dot in a folder's name starts no suffix."""
    path = Path(checkpoint).expanduser()
    if path.is_dir():
        return path.parent / f"{path.resolve().name if path.name in ('', '..') else path.name}.onnx"
    name = path.stem if path.suffix in (".pth", ".pt", ".safetensors") else path.name
    return (path.parent if path.exists() else Path()) / f"{name}.onnx"


def run(arguments: argparse.Namespace) -> None:
    from ..export import export_onnx

    settings = keywords(arguments)
    checkpoint, out = settings.pop("checkpoint"), settings.pop("out")
    export_onnx(checkpoint, out or default_file(str(checkpoint)), **settings)
