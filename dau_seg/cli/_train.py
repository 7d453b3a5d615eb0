"""Train a segmenter or a classifier."""

import argparse

from ._arguments import add_config, add_run, keywords, positive


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number below 2^32")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_run(parser)
    parser.add_argument(
        "--pretrained",
        metavar="WEIGHTS",
        help="pretrained weights: a file, a URL or a Hugging Face name",
    )
    parser.add_argument(
        "--iters", type=positive, metavar="N", help="rescale the whole schedule to N steps"
    )
    parser.add_argument("--seed", type=_seed, metavar="N")
    parser.add_argument("--resume", action="store_true", help="continue from the last checkpoint")
    parser.add_argument("--amp", action="store_true", help="mixed precision, in bfloat16")
    parser.add_argument(
        "--teacher", metavar="CHECKPOINT", help="a segmenter whose pseudo-labels are trained on"
    )
    parser.add_argument(
        "--unlabelled",
        nargs="+",
        action="extend",
        metavar="DIR",
        help="images for the teacher to label",
    )


def run(arguments: argparse.Namespace) -> int:
    from ..engine import Interrupted, train

    try:
        train(**keywords(arguments))
    except Interrupted as stop:
        return 128 + stop.signal_number
    return 0
