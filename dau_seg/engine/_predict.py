"""Using a checkpoint without its dataset."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from .._console import say, track
from ..datasets._images import find_images, read_image
from ..datasets._masks import colour_labels, overlay, save_picture
from ..errors import InputError
from ._checkpoint import Checkpoint
from ._network import Network


def load_model(checkpoint: str | Path, *, config: str | None = None) -> nn.Module:
    """The trained model of a checkpoint, on the CPU and in evaluation mode.

    Args:
        checkpoint: A file that dau-seg wrote or, with ``config``, one of mmseg's.
        config: A config file to use instead of the checkpoint's own.
    """
    return Network.load(Checkpoint.open(checkpoint), config).model


def _segmenter(checkpoint: str | Path, config: str | None) -> Network:
    network = Network.load(Checkpoint.open(checkpoint), config).on_best_device()
    if not network.is_segmenter:
        raise InputError(f"{checkpoint}: is a classifier. Give a segmenter's checkpoint.")
    return network


def predict(
    checkpoint: str | Path,
    image: str | Path | np.ndarray | list[str | Path | np.ndarray],
    *,
    config: str | None = None,
) -> Any:
    """Segment an image, or a list of them. Large images are done in tiles.

    Args:
        checkpoint, config: As for :func:`load_model`.
        image: A file, or a ``[H, W, 3]`` uint8 RGB array.

    Returns:
        The ``[H, W]`` uint8 labels, or a list of them.
    """
    network = _segmenter(checkpoint, config)

    def segment(source: str | Path | np.ndarray) -> np.ndarray:
        rgb = source if isinstance(source, np.ndarray) else read_image(Path(source))
        if rgb.dtype != np.uint8 or rgb.shape[2:] != (3,):
            raise InputError(
                f"image must be [H, W, 3] uint8 RGB, got {rgb.dtype} {list(rgb.shape)}."
            )
        return network.segment(rgb)

    return [segment(source) for source in image] if isinstance(image, list) else segment(image)


def predict_files(
    checkpoint: str | Path, images: str | Path, out: str | Path, *, config: str | None = None
) -> list[Path]:
    """Write ``out/masks/STEM.png`` and ``out/overlays/STEM.jpg`` for an image or a folder.

    Returns the masks' paths. A bad file is reported, and raises once the others are done.
    """
    paths = find_images(Path(images))
    masks, overlays = Path(out, "masks"), Path(out, "overlays")
    if paths[0].parent.resolve() in (masks.resolve(), overlays.resolve()):
        raise InputError(f"{out}: the results would replace the images. Choose another folder.")
    network = _segmenter(checkpoint, config)
    done: dict[Path, Path] = {}
    for path in track(paths, "predict", len(paths)):
        mask = masks / f"{path.stem}.png"
        try:
            if mask in done:
                raise InputError(f"{path}: has the same stem as {done[mask].name}. Rename it.")
            image = read_image(path)
        except InputError as error:
            say(f"error: {error}", error=True)
            continue
        labels = network.segment(image)
        save_picture(colour_labels(labels, network.palette), mask)
        save_picture(overlay(image, labels, network.palette), overlays / f"{path.stem}.jpg")
        done[mask] = path
    if len(done) < len(paths):
        raise InputError(
            f"{len(paths) - len(done)} of {len(paths)} files were skipped; the rest are in {out}."
        )
    return list(done)
