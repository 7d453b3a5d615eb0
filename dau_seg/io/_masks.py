"""Decoding masks into labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat

from ..errors import InputError, brief
from ._classes import VOID, VOID_COLOUR, Classes
from ._decoding import read_raster
from ._faults import check_choice, data_error, option
from ._raster import Raster, is_no_data, orient

_SURE_FILL = -99  # no class has such a value


class Coded(NamedTuple):
    """A mask as a few codes, each with what it could stand for."""

    codes: np.ndarray  # [H, W], indices into the arrays below
    values: np.ndarray | None  # grey values, or a palette's indices; None for true colours
    colours: np.ndarray | None  # [codes, 3]; None for more than 8 bits of grey
    kind: str  # "grey", "bits" (under 8), "palette" or "rgb"
    raster: Raster


@dataclass
class Mask:
    labels: np.ndarray
    is_oriented: bool = False  # by a tag of its own
    facts: dict[str, Any] = field(default_factory=dict)  # for the check across masks


def _read_sbd(path: Path) -> Raster:
    try:
        return Raster(np.atleast_3d(loadmat(path)["GTcls"]["Segmentation"][0, 0]))
    except Exception as error:  # scipy has no one error for a bad file
        raise data_error(
            "damaged_file",
            path,
            f"is not a readable SBD class file ({error}). Unpack benchmark.tgz again.",
        ) from error


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if values.dtype not in (np.uint8, np.uint16):
        used = np.unique(values)
        return used, np.searchsorted(used, values)
    present = np.bincount(values.ravel()) > 0
    return np.flatnonzero(present), (present.cumsum() - 1).astype(values.dtype)[values]


def read_codes(path: Path, page: int = 0, *, may_be_lossy: bool = False) -> Coded:
    raster = _read_sbd(path) if path.suffix == ".mat" else read_raster(path, page)
    if raster.lossy and not may_be_lossy:
        raise data_error(
            "lossy_mask",
            path,
            f"is a {raster.lossy} image, whose compression alters labels. Export the mask "
            "again as a PNG; converting this file will not restore it. If it is black and white, "
            f"{option('mask_threshold', 128)} reads it as it is.",
        )
    raster.pixels = orient(raster.pixels, raster.orientation)
    pixels = raster.pixels[..., : raster.pixels.shape[2] - raster.has_alpha]
    if pixels.shape[2] not in (1, 3):
        raise data_error(
            "mask_bands", path, f"has {pixels.shape[2]} bands. Save masks as grey or RGB."
        )
    if pixels.shape[2] == 3 and pixels.dtype == np.uint16 and not (pixels % 257).any():
        pixels = (pixels >> 8).astype(np.uint8)  # 8-bit colours, stretched
    if pixels.shape[2] == 3 and (pixels != pixels[..., :1]).any():
        if pixels.min() < 0 or pixels.max() > 255 or (pixels.dtype.kind == "f"):
            raise data_error("mask_depth", path, "has colours of more than 8 bits. Save it with 8.")
        used, index = _distinct(pixels.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32))
        return Coded(index, None, used[:, None] >> [16, 8, 0] & 255, "rgb", raster)
    values, index = _distinct(pixels[..., 0])
    palette = raster.palette
    is_ramp = palette is None or (palette == np.arange(len(palette))[:, None]).all()
    if palette is not None and values[-1] < len(palette) and not is_ramp:
        return Coded(index, values, palette[values].astype(int), "palette", raster)
    kind = "bits" if raster.grey_bits < 8 else "rgb" if pixels.shape[2] == 3 else "grey"
    shown = values * (255 // (2**raster.grey_bits - 1))
    fits = values[0] >= 0 and values[-1] <= 255 and (values == values.round()).all()
    return Coded(
        index, values, np.stack([shown] * 3, 1).astype(int) if fits else None, kind, raster
    )


def _only(coded: Coded, kept: np.ndarray) -> Coded:
    """For reading these codes alone. Its ``codes`` no longer apply."""
    values, colours = (
        None if codes is None else codes[kept] for codes in (coded.values, coded.colours)
    )
    return coded._replace(values=values, colours=colours)


def greys_of(coded: Coded) -> np.ndarray | None:
    """The grey levels that a palette or a low bit depth shows, as a PNG optimiser leaves them."""
    shown = coded.colours if coded.raster.palette is None else coded.raster.palette
    is_grey = coded.colours is not None and shown is not None and (shown == shown[:, :1]).all()
    return coded.colours[:, 0] if is_grey and coded.colours is not None else None


def void_values(mask_void: Any) -> list[float]:
    values = list(mask_void) if isinstance(mask_void, list | tuple) else [mask_void]
    if mask_void is not None and not all(isinstance(value, int | float) for value in values):
        raise InputError(f"mask_void is {mask_void!r}. Give the masks' value for void, or a list.")
    return [] if mask_void is None else values


@dataclass(frozen=True)
class MaskReader:
    """Args: the classes, and the options of docs/data.md."""

    classes: Classes
    mask_format: str = "auto"
    label_255: str = "auto"
    mask_threshold: float | None = None
    mask_levels: Sequence[float] | None = None
    mask_void: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice("mask_format", self.mask_format, ("auto", "labels", "colours"))
        check_choice("label_255", self.label_255, ("auto", "void", "foreground"))
        if not isinstance(self.mask_threshold, int | float | None):
            raise InputError(f"mask_threshold is {self.mask_threshold!r}. Give a grey value.")
        if self.mask_levels is not None and np.shape(self.mask_levels) != (
            len(self.classes.names),
        ):
            raise InputError(
                f"mask_levels is {self.mask_levels!r}. Give a grey value for each class."
            )
        void_values(self.mask_void)
        is_binary = self.label_255 == "foreground" or self.mask_threshold is not None
        if is_binary and len(self.classes.names) != 2:
            raise InputError(
                "label_255='foreground' and mask_threshold are for exactly two classes. Remove it."
            )

    def _by_value(self, values: np.ndarray | None) -> np.ndarray | None:
        """The label of each code, or None if one has none."""
        table: dict[float, int] = {-1: VOID, VOID: VOID, self.classes.void_label: VOID}
        table |= {VOID: 1, 0xFFFF: 1} if self.label_255 == "foreground" else {}
        table |= {value: label for label, value in enumerate(self.classes.stored_values)}
        table |= dict(self.classes.more_values)
        labels = [table.get(value, -1) for value in ([-2] if values is None else values.tolist())]
        return None if -1 in labels else np.array(labels, np.uint8)

    def _by_colour(self, coded: Coded) -> np.ndarray:
        """The label of each code, and -1 where it has none."""
        if coded.colours is None:
            return np.array([-1])
        table = {self.classes.void_colour: VOID, VOID_COLOUR: VOID}
        table |= {colour: label for label, colour in enumerate(self.classes.colours or ())}
        labels = np.array([table.get(tuple(colour), -1) for colour in coded.colours.tolist()])
        has_void = coded.kind == "palette" and coded.values is not None and VOID in coded.values
        if has_void and (self.mask_format == "auto" or labels[-1] < 0):
            labels[-1] = VOID  # whatever colour pads the palette there
        return labels

    def _unknown(self, path: Path, coded: Coded, by_colour: np.ndarray) -> InputError:
        is_coloured = coded.values is None or self.mask_format == "colours"
        is_coloured |= coded.kind == "palette" and bool(self.classes.colours)
        if coded.colours is not None and is_coloured:
            hint = f" If its indices are the labels, add {option('mask_format', 'labels')}."
            unknown = brief(map(tuple, coded.colours[by_colour < 0].tolist()), 4)
            return data_error(
                "unknown_colour",
                path,
                f"has the colour {unknown}, which no class has. Give each class its colour "
                "in classes.txt (`name R G B`), and export masks without smoothing."
                + (hint if coded.kind == "palette" else ""),
            )
        values = coded.values if (greys := greys_of(coded)) is None else greys
        assert values is not None
        others = [v for v in values[:999].tolist() if self._by_value(np.array([v])) is None]
        void = "" if VOID in self.classes.stored_values else f", and {VOID} is void"
        return data_error(
            "unknown_value",
            path,
            f"has the label {brief(others)}, but the classes are "
            f"{brief(self.classes.stored_values, 5)}{void}.",
            values=tuple(values[:999].tolist()),
        )

    def _values(self, coded: Coded) -> tuple[np.ndarray | None, bool]:
        """What may stand for labels, and whether that is the grey shown, not the number stored.

        A PNG optimiser turns a grey mask into a palette or into fewer bits.
        """
        greys, palette = greys_of(coded), coded.raster.palette
        if coded.kind == "palette" and palette is not None:
            is_shown = self.mask_format == "auto" and self._by_value(palette[:, 0]) is not None
        else:
            is_shown = coded.kind == "bits"
            is_shown &= bool(self.classes.values) or self._by_value(coded.values) is None
        is_shown &= self._by_value(greys) is not None
        return greys if is_shown else coded.values, is_shown

    def _labels(self, path: Path, coded: Coded, facts: dict[str, Any]) -> np.ndarray:
        if self.mask_threshold is not None or self.mask_levels is not None:
            levels = np.asarray(coded.values if coded.colours is None else coded.colours.max(1))
            if self.mask_levels is not None:
                return np.abs(levels[:, None] - np.array(self.mask_levels)).argmin(1)
            # An index may number an object, and be drawn in any colour.
            is_numbered = coded.kind == "palette" and self.mask_threshold <= 1  # type: ignore[operator]
            return np.asarray(coded.values if is_numbered else levels) >= self.mask_threshold
        (values, is_shown), by_colour = self._values(coded), self._by_colour(coded)
        is_index = coded.kind == "palette" and not is_shown
        # Where the classes have colours, a palette's order means nothing.
        is_moot = is_index and self.classes.colours and self.mask_format == "auto"
        by_value = None if is_moot or self.mask_format == "colours" else self._by_value(values)
        has_colours = bool(self.classes.colours and (by_colour >= 0).all())
        has_colours &= self.mask_format != "labels" or values is None
        if by_value is None and not has_colours:
            raise self._unknown(path, coded, by_colour)

        is_by_colour = by_value is None
        if by_value is not None and has_colours:
            if (by_value == by_colour).all():
                return by_value
            facts["two_ways"] = True
            has_void = VOID in by_value and self.label_255 == "auto" and VOID not in by_colour
            is_by_colour = has_void or coded.kind in ("bits", "palette")
            if coded.kind == "rgb" and not has_void:
                raise data_error(
                    "ambiguous_mask",
                    path,
                    "reads one way as grey labels and another as class colours. Say which "
                    f"with {option('mask_format', 'labels')} or `=colours`.",
                )
        facts["read_by"] = "colours" if is_by_colour else "labels"
        if is_by_colour or by_value is None or values is None:
            return by_colour
        facts["values"] = values.tolist()
        if is_index and coded.colours is not None:
            facts["palette"] = coded.colours.tolist()
        return by_value

    def _stated_void(self, coded: Coded) -> np.ndarray:
        """For each code, whether ``mask_void`` or the file's no-data value makes it void."""
        if coded.values is None:
            return np.zeros(len(coded.colours), bool)  # type: ignore[arg-type]
        # GIS tools call 0 no-data where it is the background.
        is_class = np.isin(coded.values, self.mask_levels or self.classes.stored_values)
        is_class |= (coded.values == VOID) & (
            self.label_255 == "foreground" or self.mask_threshold is not None
        )
        is_missing = is_no_data(coded.values, coded.raster.no_data) | (coded.values <= _SURE_FILL)
        is_class |= np.isin(coded.values, list(dict(self.classes.more_values)))
        return (is_missing & ~is_class) | np.isin(coded.values, void_values(self.mask_void))

    def read(self, path: Path, page: int = 0) -> Mask:
        is_by_level = self.mask_threshold is not None or self.mask_levels is not None
        coded = read_codes(path, page, may_be_lossy=is_by_level)
        raster, is_void = coded.raster, self._stated_void(coded)
        facts: dict[str, Any] = dict(kind=coded.kind, inverted=raster.white_is_zero)
        table = np.full(len(is_void), VOID, np.uint8)
        if not is_void.all():
            table[~is_void] = self._labels(path, _only(coded, ~is_void), facts)
        labels = table[coded.codes]
        shown = coded.values if coded.values is not None else map(tuple, coded.colours.tolist())  # type: ignore[union-attr]
        kind = "colour" if coded.values is None else "value"
        facts["void"] = [
            f"the {kind} {code}" for code, label in zip(shown, table, strict=True) if label == VOID
        ]
        alpha = raster.pixels[..., -1]
        if raster.has_alpha and alpha.any() and (labels[alpha == 0] != VOID).any():
            raise data_error(
                "transparent_mask",
                path,
                "has transparent pixels, which could be background or void. Paint them "
                f"in a class's colour, or {VOID_COLOUR} for void.",
            )
        return Mask(labels, raster.orientation != 1, facts)
