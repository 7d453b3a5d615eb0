"""Score a checkpoint on a split."""

import argparse
from pathlib import Path

from ._arguments import add_config, add_run, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("checkpoint", help="a file, a run's folder, a URL or an .onnx file")
    add_run(parser)
    parser.add_argument(
        "--split", metavar="NAME", help="the split to score (default: the config's)"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write each image's labels as a PNG"
    )
    parser.add_argument(
        "--show-dir", type=Path, metavar="DIR", help="draw each prediction beside its ground truth"
    )
    parser.add_argument("--tta", action="store_true", help="average over scales and flips")


def run(arguments: argparse.Namespace) -> None:
    from ..engine import evaluate

    evaluate(**keywords(arguments))
