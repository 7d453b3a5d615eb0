"""Using a checkpoint without its dataset."""

from pathlib import Path
from typing import Any

import numpy as np

from .._console import say, track, warn
from ..engine.network import Network
from ..engine.weights import Checkpoint
from ..errors import InputError
from ..io import (
    Fault,
    Raster,
    colour_labels,
    data_error,
    find_images,
    overlay,
    page_name,
    save_picture,
)
from ._tiles import segment_image


def _segmenter(checkpoint: str | Path, config: str | None) -> Network:
    network = Network.load(Checkpoint.open(checkpoint), config).on_best_device()
    if not network.is_segmenter:
        raise InputError(f"{checkpoint}: is a classifier. Give a segmenter's checkpoint.")
    return network


def _read(network: Network, path: Path, page: int) -> np.ndarray:
    raster = network.reader.raster(path, page)
    image = network.reader.convert(raster, path)
    if raster.pixels.dtype != np.uint8 and np.ptp(image) < 32 <= np.ptp(raster.pixels):
        warn(f"{path}: has almost no contrast in the range of values that the run was trained on.")
    return image


def predict(
    checkpoint: str | Path,
    image: str | Path | np.ndarray | list[str | Path | np.ndarray],
    *,
    config: str | None = None,
) -> Any:
    """Segment an image, or a list of them. Large images are done in tiles.

    Args:
        checkpoint, config: As for :func:`load_model`.
        image: A file, or a ``[H, W, 3]`` uint8 RGB array. For a run on deep or multi-band
            images, the array holds the values and bands that its files did.

    Returns:
        The ``[H, W]`` uint8 labels, or a list of them. A stack gives ``[pages, H, W]``.
    """
    network = _segmenter(checkpoint, config)
    reader = network.reader

    def segment(source: str | Path | np.ndarray) -> np.ndarray:
        if not isinstance(source, np.ndarray):
            if (pages := reader.page_count(Path(source))) == 1:
                return segment_image(network, _read(network, Path(source), 0))
            return np.stack(
                [segment_image(network, _read(network, Path(source), n)) for n in range(pages)]
            )
        if source.ndim == 3 and (reader.value_range or reader.bands):
            return segment_image(network, reader.convert(Raster(source), "image"))
        if source.dtype != np.uint8 or source.shape[2:] != (3,):
            raise InputError(
                f"image must be [H, W, 3] uint8 RGB, got {source.dtype} {list(source.shape)}."
            )
        return segment_image(network, source)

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
    skipped = 0
    for path in track(paths, "predict", len(paths)):
        try:
            for page in range(pages := network.reader.page_count(path)):
                name = page_name(path.stem, page, pages)
                if (mask := masks / f"{name}.png") in done:
                    raise data_error(
                        "same_stem", path, f"has the same stem as {done[mask].name}. Rename it."
                    )
                image = _read(network, path, page)
                labels = segment_image(network, image)
                save_picture(colour_labels(labels, network.palette), mask)
                save_picture(overlay(image, labels, network.palette), overlays / f"{name}.jpg")
                done[mask] = path
        except InputError as error:
            if Fault.of(error).path != path:  # such as a full disk
                raise
            say(f"error: {error}", error=True)
            skipped += 1
    if skipped:
        raise InputError(f"{skipped} of {len(paths)} files were skipped; the rest are in {out}.")
    return list(done)
