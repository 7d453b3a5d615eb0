"""Score a checkpoint on a split."""

import argparse
from pathlib import Path

from ._arguments import add_config, add_run, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("checkpoint", help="a file, a run's folder, a URL or an .onnx file")
    add_run(parser)
    parser.add_argument("--split", metavar="NAME", help="default: the config's, which is val")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write a label PNG an image")
    parser.add_argument("--show-dir", type=Path, metavar="DIR", help="draw truth and prediction")
    parser.add_argument("--tta", action="store_true", help="average over scales and mirroring")


def run(arguments: argparse.Namespace) -> None:
    from ..engine import evaluate

    evaluate(**keywords(arguments))
