"""From whatever a caller gives as an image to the pixels that the run's reader would give."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps

from ..errors import InputError
from ..io import ImageReader, Place, Raster, data_error, names_a_camera, read_masked_and_place


class Picture(NamedTuple):
    pixels: np.ndarray  # [H, W, bands] uint8, upright
    missing: np.ndarray | None = None  # [H, W]: where the file has no data
    place: Place | None = None
    name: str = "image"
    is_photo: bool = False  # or a video's frame: if it is large, it shows more detail


def _picture(reader: ImageReader, raster: Raster, source: Path | str) -> Picture:
    pixels = reader.convert(raster, source)
    if reader.is_out_of_range(raster, source):
        raise data_error("no_value_range", source, reader.range_fault)
    return Picture(pixels, raster.missing(), None, str(source), raster.is_photo)


def read_picture(reader: ImageReader, path: Path, page: int) -> Picture:
    picture = _picture(reader, raster := reader.raster(path, page), path)
    masked, place = read_masked_and_place(path, page, raster)
    if masked is None:
        return picture._replace(place=place)
    missing = masked if picture.missing is None else masked | picture.missing
    return picture._replace(missing=missing, place=place)


def read_frame(reader: ImageReader, pixels: np.ndarray, video: Path) -> Picture:
    return _picture(reader, Raster(np.atleast_3d(pixels), is_photo=True), video)


def _from_array(reader: ImageReader, array: np.ndarray) -> Picture:
    array = array[..., None] if array.ndim == 2 else array
    is_plain = not (reader.value_range or reader.bands)
    is_image = array.ndim == 3 and array.size > 0 and array.dtype.kind in "uif"
    if not is_image or (is_plain and (array.dtype != np.uint8 or array.shape[2] not in (1, 3))):
        wanted = (
            "[H, W, 3] uint8 RGB, or [H, W] grey"
            if is_plain
            else "[H, W, bands], as in the run's files"
        )
        raise InputError(f"image must be {wanted}, got {array.dtype} {list(array.shape)}.")
    return _picture(reader, Raster(array), "image")


def batch_pixels(tensor: torch.Tensor) -> torch.Tensor:
    """uint8, from that or from floats."""
    if tensor.dtype == torch.uint8:
        return tensor
    if not (tensor.is_floating_point() and ((tensor >= 0) & (tensor <= 1)).all()):
        raise InputError(
            "A float tensor must hold values from 0 to 1, and not be normalised. Or give uint8."
        )
    return (255 * tensor.float()).round().byte()


def _from_tensor(reader: ImageReader, tensor: torch.Tensor) -> Picture:
    least = 3 if reader.bands is None else max(reader.bands) + 1
    counts = (1, 3) if reader.bands is None else range(least, 65)
    if tensor.dim() not in (2, 3) or (tensor.dim() == 3 and len(tensor) not in counts):
        raise InputError(
            f"A tensor must be [{least}, H, W] or a batch of those, got {list(tensor.shape)}."
        )
    tensor = tensor.detach().cpu()
    tensor = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    if tensor.is_floating_point() and not reader.value_range and tensor.numel():
        tensor = batch_pixels(tensor)
    return _from_array(reader, (tensor.movedim(0, 2) if tensor.dim() == 3 else tensor).numpy())


def _from_pillow(reader: ImageReader, image: Image.Image) -> Picture:
    upright = ImageOps.exif_transpose(image)
    is_deep = upright.mode[0] in "IF"
    raster = Raster(np.atleast_3d(np.asarray(upright if is_deep else upright.convert("RGB"))))
    return _picture(reader, replace(raster, is_photo=names_a_camera(image)), "image")


def pictures(reader: ImageReader, source: Any) -> list[Callable[[], Picture]]:
    """What reads an image, or each page or image of a stack or a batch."""
    if isinstance(source, str | Path):
        pages = range(reader.page_count(Path(source)))
        return [partial(read_picture, reader, Path(source), page) for page in pages]
    if isinstance(source, Image.Image):
        return [partial(_from_pillow, reader, source.copy())]  # a thread may not load its file
    if isinstance(source, np.ndarray | torch.Tensor):
        convert: Any = _from_array if isinstance(source, np.ndarray) else _from_tensor
        return [partial(convert, reader, i) for i in (source if is_batch(source) else [source])]
    raise InputError(
        f"image is a {type(source).__name__}. Give a path, an array, a PIL image, a tensor, "
        "or a list of those."
    )


def is_batch(source: Any) -> bool:
    return getattr(source, "ndim", 0) == 4 and len(source) > 0
