"""Write a checkpoint as an ONNX model of standard operators, for any image size."""

import argparse
from pathlib import Path

from ._arguments import add_checkpoint, check_not_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: beside the checkpoint")


def run(arguments: argparse.Namespace) -> None:
    from ..export import export_checkpoint

    out = arguments.out or Path(arguments.checkpoint).with_suffix(".onnx")
    check_not_input(out, arguments.checkpoint)
    export_checkpoint(arguments.checkpoint, out, arguments.config)
