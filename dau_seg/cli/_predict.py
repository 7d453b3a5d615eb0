"""Write masks and overlays for an image or a folder, from a checkpoint alone."""

import argparse
from pathlib import Path

from ..errors import InputError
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
    from .._console import say, track
    from ..datasets._images import find_images, read_image
    from ..datasets._masks import colour_labels, overlay, save_picture
    from ..engine._checkpoint import Checkpoint
    from ..engine._predict import Network

    paths = find_images(arguments.images)
    masks, overlays = arguments.out / "masks", arguments.out / "overlays"
    if paths[0].parent.resolve() in (masks.resolve(), overlays.resolve()):
        raise InputError(f"{arguments.out}: the results would replace the images. Change --out.")
    network = Network.load(Checkpoint.open(arguments.checkpoint), arguments.config).on_best_device()
    if not network.is_segmenter:
        raise InputError(f"{arguments.checkpoint}: is a classifier. Give a segmenter's checkpoint.")
    done: dict[str, Path] = {}
    for path in track(paths, "predict", len(paths)):
        try:
            if path.stem in done:
                raise InputError(f"{path}: has the same stem as {done[path.stem].name}. Rename it.")
            image = read_image(path)
        except InputError as error:
            say(f"error: {error}", error=True)
            continue
        labels = network.segment(image)
        save_picture(colour_labels(labels, network.palette), masks / f"{path.stem}.png")
        save_picture(overlay(image, labels, network.palette), overlays / f"{path.stem}.jpg")
        done[path.stem] = path
    say(f"Wrote {len(done)} masks to {masks}, and their overlays to {overlays}.")
    if len(done) < len(paths):
        raise InputError(f"{len(paths) - len(done)} of {len(paths)} files were skipped; see above.")
