"""Write masks and overlays for images, folders and videos, from a checkpoint alone."""

import argparse
from pathlib import Path

from ._arguments import add_checkpoint, add_device, add_scale, keywords, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGE_OR_FOLDER")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("work_dirs/predictions"),
        metavar="DIR",
        help="the folder for masks and overlays (default: %(default)s)",
    )
    add_scale(parser)
    add_device(parser)
    parser.add_argument(
        "--batch-size",
        type=positive,
        metavar="N",
        help="images at once (default: 8, and 1 on a CPU)",
    )
    parser.add_argument(
        "--precision",
        choices=["float32", "bfloat16", "float16"],
        default="float32",
        help="float16 needs a GPU (default: %(default)s)",
    )
    parser.add_argument("--tta", action="store_true", help="average over scales and flips")
    parser.add_argument(
        "--probabilities", action="store_true", help="also write class probabilities, as .npy"
    )
    parser.add_argument("--polygons", choices=["labelme", "coco"], help="also write outlines")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the earlier results of these inputs"
    )


def run(arguments: argparse.Namespace) -> None:
    from .._console import say
    from ..engine import keep_freed_memory
    from ..inference import predict_files

    keep_freed_memory()
    masks, out = predict_files(**keywords(arguments)), arguments.out
    count = "1 mask" if len(masks) == 1 else f"{len(masks)} masks"
    say(f"Wrote {count} to {out / 'masks'}, with overlays in {out / 'overlays'}.")
    if len(masks) > 1:
        say(f"{out / 'uncertainty.csv'} has the least certain images first: label those next.")
