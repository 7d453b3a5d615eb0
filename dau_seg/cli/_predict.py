"""Write masks and overlays for an image or a folder, from a checkpoint alone."""

import argparse
from pathlib import Path

from ._arguments import add_checkpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    parser.add_argument("images", type=Path, metavar="IMAGE_OR_FOLDER")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("work_dirs/predictions"),
        metavar="DIR",
        help="gets masks/ and overlays/ (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> None:
    from .._console import say
    from ..engine import predict_files

    out = arguments.out
    masks = predict_files(arguments.checkpoint, arguments.images, out, config=arguments.config)
    say(f"Wrote {len(masks)} masks to {out / 'masks'}, and their overlays to {out / 'overlays'}.")
