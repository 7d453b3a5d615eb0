"""Decoding masks into labels, and drawing labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps
from scipy.io import loadmat

from .._files import atomic_file
from ..errors import InputError, some
from ._classes import VOID, VOID_COLOUR, Classes, voc_colour
from ._images import open_image, orient, read_oriented

OPTIONS = {
    "mask_format": ("auto", "labels", "colours"),
    "label_255": ("auto", "void", "foreground"),
    "mask_frame": ("auto", "upright", "stored"),
}


def option(name: str, value: str) -> str:
    """How a user sets one of the ``OPTIONS``."""
    return f"`--cfg-options dataset_options.{name}={value}`"


class Sample(NamedTuple):
    image: np.ndarray  # RGB
    labels: np.ndarray
    # For a photo that EXIF turns: "upright" or "stored", as its mask was drawn, or "unknown".
    frame: str | None


@dataclass(frozen=True)
class MaskReader:
    classes: Classes
    mask_format: str = "auto"
    label_255: str = "auto"
    mask_frame: str = "auto"

    def __post_init__(self) -> None:
        for name, allowed in OPTIONS.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} is {getattr(self, name)!r}. Use one of {allowed}.")
        if self.label_255 == "foreground" and len(self.classes.names) != 2:
            raise InputError("label_255='foreground' is for exactly two classes. Remove it.")

    def read_sample(self, image_path: Path, mask_path: Path) -> Sample:
        image, orientation = read_oriented(image_path)
        labels, mask_has_orientation = self._read(mask_path)
        frame = None
        if orientation in range(2, 9) and not mask_has_orientation:
            turned, frame = orient(labels, orientation), self.mask_frame
            if frame == "auto" and turned.shape == labels.shape:
                frame = "unknown"
            elif frame == "auto":
                frame = "stored" if turned.shape == image.shape[:2] else "upright"
            if frame == "stored":
                labels = turned
        if labels.shape != image.shape[:2]:
            raise InputError(
                f"{mask_path}: is {labels.shape[1]}x{labels.shape[0]}, but {image_path} is "
                f"{image.shape[1]}x{image.shape[0]}. Export the mask at the image's size."
            )
        return Sample(image, labels, frame)

    def _read(self, path: Path) -> tuple[np.ndarray, bool]:
        if path.suffix == ".mat":
            return self._from_values(path, _read_sbd(path)), False
        with open_image(path) as image:
            if image.format in ("JPEG", "MPO"):
                raise InputError(
                    f"{path}: is a JPEG, whose compression alters labels. Export the mask again "
                    "as a PNG; converting this file will not restore it."
                )
            has_orientation = image.getexif().get(ExifTags.Base.Orientation, 1) != 1
            ImageOps.exif_transpose(image, in_place=True)
            pixels, mode = np.asarray(image), image.mode
            palette = np.array(image.getpalette() or [], np.uint8).reshape(-1, 3)
        if mode == "P":
            labels = self._from_palette(path, pixels, palette)
        elif mode in ("RGB", "RGBA"):
            labels = self._from_rgb(path, pixels)
        elif pixels.ndim == 2 or mode == "LA":
            values = pixels[..., 0] if mode == "LA" else pixels
            labels = self._from_values(path, values != 0 if mode == "1" else values)
        else:
            raise InputError(f"{path}: is a {mode} image. Save masks as grey, palette or RGB PNG.")
        return labels, has_orientation

    def _valid(self, values: np.ndarray) -> np.ndarray:
        valid = (values >= 0) & (values < len(self.classes.names))
        if values.dtype.kind == "f":
            valid &= values == values.round()
        return valid | (values == VOID) | (values == self.classes.void_label)

    def _from_values(self, path: Path, values: np.ndarray) -> np.ndarray:
        valid = self._valid(values)
        if not valid.all():
            raise InputError(
                f"{path}: has the label {some(np.unique(values[~valid]))}, but the classes are "
                f"0 to {len(self.classes.names) - 1}, and {VOID} is void. Correct the mask, or "
                "add the missing classes."
            )
        labels = values.astype(np.uint8)
        labels[labels == self.classes.void_label] = 1 if self.label_255 == "foreground" else VOID
        return labels

    def _look_up(self, colours: np.ndarray) -> np.ndarray:
        """The label of each colour, and -1 where it has none."""
        table = {self.classes.void_colour: VOID, VOID_COLOUR: VOID}
        table |= {colour: label for label, colour in enumerate(self.classes.colours or ())}
        return np.array([table.get(tuple(colour), -1) for colour in colours.tolist()])

    def _unknown_colours(self, path: Path, colours: np.ndarray, hint: str = "") -> InputError:
        return InputError(
            f"{path}: has the colour {some(map(tuple, colours.tolist()), 4)}, which no class has. "
            "Give each class its colour in classes.txt (`name R G B`), and export masks without "
            f"smoothing.{hint}"
        )

    def _from_palette(self, path: Path, indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
        grey, is_grey = palette[:, 0], (palette == palette[:, :1]).all()
        if self.mask_format == "labels" or indices.max() >= len(palette):
            return self._from_values(path, indices)
        used = np.flatnonzero(np.bincount(indices.ravel()))
        labels = self._look_up(palette)
        if len(palette) > VOID and labels[VOID] < 0:
            labels[VOID] = VOID
        if self.mask_format == "auto":
            if is_grey and (grey == np.arange(len(grey))).all():
                return self._from_values(path, indices)
            by_colour = self.classes.colours and (labels[used] >= 0).all()
            if not by_colour and is_grey and self._valid(grey).all():
                return self._from_values(path, grey[indices])  # a grey mask, through an optimiser
            if not self.classes.colours:
                return self._from_values(path, indices)
            if used[-1] == VOID and len(palette) > len(self.classes.names):
                labels[VOID] = VOID  # whatever colour pads the palette there
        if (labels[used] < 0).any():
            hint = (
                f" If the palette's indices are the labels, add {option('mask_format', 'labels')}."
            )
            raise self._unknown_colours(path, palette[used[labels[used] < 0]], hint)
        return labels.astype(np.uint8)[indices]

    def _from_rgb(self, path: Path, pixels: np.ndarray) -> np.ndarray:
        codes = pixels[..., :3].astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)
        used = np.unique(codes)
        colours = used[:, None] >> [16, 8, 0] & 255
        labels, grey = self._look_up(colours), colours[:, 0]
        known, is_grey = (labels >= 0).all(), (colours == colours[:, :1]).all()
        automatic = self.mask_format == "auto"
        if is_grey and (self.mask_format == "labels" or (automatic and not known)):
            result = self._from_values(path, pixels[..., 0])
        elif not known:
            raise self._unknown_colours(path, colours[labels < 0])
        elif automatic and is_grey and grey.max() < len(self.classes.names) and any(grey != labels):
            raise InputError(
                f"{path}: reads one way as grey labels and another as class colours. Say which "
                f"with {option('mask_format', 'labels')} or `=colours`."
            )
        else:
            result = labels.astype(np.uint8)[np.searchsorted(used, codes)]
        has_alpha = pixels.shape[2] == 4 and pixels[..., 3].any()
        if has_alpha and (result[pixels[..., 3] == 0] != VOID).any():
            raise InputError(
                f"{path}: has transparent pixels, which could be background or void. Paint them "
                f"in a class's colour, or {VOID_COLOUR} for void."
            )
        return result


def _read_sbd(path: Path) -> np.ndarray:
    try:
        return np.ascontiguousarray(loadmat(path)["GTcls"]["Segmentation"][0, 0])
    except Exception as error:  # scipy has no one error for a bad file
        raise InputError(
            f"{path}: is not a readable SBD class file ({error}). Unpack benchmark.tgz again."
        ) from error


def colour_labels(labels: np.ndarray, palette: Sequence[Sequence[int]]) -> Image.Image:
    """A palette image: its pixels are the labels, and it looks like the classes' colours."""
    image = Image.fromarray(labels.astype(np.uint8))
    colours = [*palette, *map(voc_colour, range(len(palette), 256))]
    image.putpalette([value for colour in colours for value in colour])
    return image


def overlay(image: np.ndarray, labels: np.ndarray, palette: Sequence[Sequence[int]]) -> Image.Image:
    return Image.blend(Image.fromarray(image), colour_labels(labels, palette).convert("RGB"), 0.55)


def save_picture(picture: Image.Image, path: Path) -> None:
    with atomic_file(path) as file:
        picture.save(file, Image.registered_extensions()[path.suffix], quality=92)
