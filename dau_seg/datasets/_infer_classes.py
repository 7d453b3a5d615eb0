"""Infers the classes from the masks, where no file lists them.

A reading must be plausible. Where it is not, the error names the one option that fits the masks.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from ..errors import InputError, brief
from ..io import (
    VOID,
    VOID_COLOUR,
    Classes,
    Coded,
    Facts,
    cached_facts,
    data_error,
    greys_of,
    is_no_data,
    option,
    read_codes,
    void_values,
)
from ._pairs import Pair

_MIN_GREY_STEP = 16  # between values that were chosen to be told apart by eye
_MAX_LISTED, _MAX_COLOURS = 300, 64
_TWO = Classes(("background", "foreground"))


def _single_pieces(coded: Coded, count: int) -> list[int]:
    """Of some values but the first: how many are one connected piece, and of how many."""
    boxes = (
        ndimage.find_objects(coded.codes.astype(np.int32), min(count - 1, 24)) if count > 1 else []
    )
    pieces = [
        cv2.connectedComponents((coded.codes[box] == code).astype(np.uint8))[0] - 1
        for code, box in enumerate(boxes, 1)
    ]
    return [pieces.count(1), len(pieces)]


def _mask_facts(mask_void: Any, pair: Pair) -> Facts:
    coded = read_codes(pair.mask, pair.page)
    greys, codes = greys_of(coded), coded.codes.astype(np.float32)
    is_shown = coded.kind == "palette" or coded.raster.grey_bits == 1
    values: Any = greys if greys is not None and is_shown else coded.values
    pixels, window = np.bincount(coded.codes.ravel()), np.ones((3, 3), np.uint8)
    is_inside = cv2.erode(codes, window) == cv2.dilate(codes, window)
    inside = np.bincount(coded.codes[is_inside], minlength=len(pixels))
    facts: Facts = dict(kind=coded.kind, values=None, pieces=_single_pieces(coded, len(pixels)))
    kept = np.arange(len(pixels))
    if values is not None:
        is_missing = is_no_data(values, coded.raster.no_data) & (values != 0) & (values != VOID)
        is_missing |= np.isin(values, [-1, *void_values(mask_void)])
        kept = kept[~(is_missing | (values <= -99))]
        numbers = values[kept][values[kept] != 0]
        facts["has_every_number"] = bool(len(numbers) and numbers[-1] <= 1.1 * len(numbers))
    kept = np.union1d(kept[:_MAX_LISTED], kept[-1:])
    facts |= dict(pixels=pixels[kept].tolist(), inside=inside[kept].tolist())
    facts |= {} if values is None else dict(values=values[kept].tolist())
    return facts | ({} if coded.colours is None else dict(colours=coded.colours[kept].tolist()))


class _Tally(NamedTuple):
    """By value or colour, over all masks."""

    pixels: Counter[Any]
    inside: Counter[Any]  # pixels whose neighbours are all alike
    masks: Counter[Any]

    @classmethod
    def of(cls, facts: list[Facts], key: str) -> "_Tally":
        tally = cls(Counter(), Counter(), Counter())
        for fact in facts:
            for value, pixels, inside in zip(
                fact.get(key) or (), fact["pixels"], fact["inside"], strict=False
            ):
                value = tuple(value) if isinstance(value, list) else value
                for counter, count in zip(tally, (pixels, inside, 1), strict=True):
                    counter[value] += count
        return tally

    @property
    def strays(self) -> list[Any]:
        """Those that fill no area, as smoothing and compression leave them."""
        return sorted(
            value for value, count in self.pixels.items() if self.inside[value] < 0.02 * count
        )

    @property
    def are_greys(self) -> bool:
        """Whether the values were chosen as shades, and are not the labels of many classes."""
        has_light = any(127 < value < VOID for value in self.pixels)
        return has_light and (len(self.pixels) < 32 or len(self.strays) > len(self.pixels) / 4)


def _refusal(kind: Any, root: Path, cause: str, name: str, value: object) -> InputError:
    return data_error(
        kind,
        root,
        f"{cause}. Add {option(name, value)} or, if they are classes, list them in classes.txt.",
    )


def _is_blend(colour: Sequence[int], colours: Sequence[Sequence[int]]) -> bool:
    """Whether it lies near the line between two of the others."""
    starts = np.array([other for other in colours if other != colour], float).reshape(-1, 1, 3)
    lines, point = starts.swapaxes(0, 1) - starts, np.array(colour) - starts
    shares = ((point * lines).sum(2) / (lines**2).sum(2).clip(min=1)).clip(0, 1)
    return bool((np.linalg.norm(point - shares[..., None] * lines, axis=2) < _MIN_GREY_STEP).any())


def _from_colours(facts: list[Facts], root: Path) -> Classes:
    tally = _Tally.of(facts, "colours")
    colours, strays = sorted(tally.pixels.keys() - {VOID_COLOUR}), set(tally.strays) - {VOID_COLOUR}
    if len(colours) <= _MAX_COLOURS:
        strays = {colour for colour in strays if _is_blend(colour, colours)}
    if len(colours) > _MAX_COLOURS or len(strays) > len(colours) - len(strays):
        solid = [colour for colour in colours if colour not in strays]
        remedy = "Export them without, or list the classes in classes.txt."
        if len(solid) <= 2 and max(map(max, colours)) - min(map(max, colours)) > _MIN_GREY_STEP:
            middle = (max(map(max, solid or colours)) + min(map(max, colours)) + 1) // 2
            remedy = f"For the two classes, add {option('mask_threshold', middle)}."
        raise data_error(
            "smoothed_mask",
            root,
            f"the masks hold {len(colours)} colours, as smoothed edges do. {remedy}",
        )
    return Classes(tuple("#{:02x}{:02x}{:02x}".format(*c) for c in colours), tuple(colours))


def _are_numbered_objects(facts: list[Facts], values: list[float]) -> bool:
    """Each value is one piece, and the masks count up from 1: to different numbers, or far."""
    single, tried = np.sum([fact["pieces"] for fact in facts], 0)
    used = [fact for fact in facts if len(fact["values"]) > 1]
    counting = [max(fact["values"]) for fact in used if fact["has_every_number"]]
    if not used or single < 0.8 * tried or any(value % 1 for value in values):
        return False
    counts_up = len(counting) >= 0.8 * len(used) and max(counting) >= 4
    is_each_new = (
        len(values) > 12
        and len(values) > 0.9 * sum(len(f["values"]) - 1 for f in used)
        and len(used) > 2
    )
    return (
        (counts_up and (len(set(counting)) > 2 or max(counting) >= 30))
        or is_each_new
        or len(values) > 160
    )


def _check_strays(tally: _Tally, masks: int, root: Path) -> None:
    values, strays = sorted(tally.pixels), tally.strays
    solid = [value for value in values if value not in strays]
    # Small numbers are labels, and a rare class may fill no area. Beside white alone: noise.
    is_grey = tally.are_greys or set(solid) == {0, VOID}
    is_grey |= len(strays) > max(8, 2 * len(solid))
    is_thin = values == [0, VOID] or (
        len(strays) == 1 and tally.pixels[strays[0]] > tally.pixels[VOID] / 4
    )
    if not (
        (strays and is_grey and not is_thin) or len(values) > VOID + 1 or any(v % 1 for v in values)
    ):
        return
    usual = [v for v in solid if tally.masks[v] >= min(masks, max(2, masks / 20))]
    levels = [
        v
        for v, above in zip(usual, [*usual[1:], np.inf], strict=False)
        if above - v >= _MIN_GREY_STEP
    ]
    cause = f"the masks hold the values {brief(values)}, which look like smoothed edges or noise"
    if len(levels) > 2:
        raise _refusal("smoothed_mask", root, cause, "mask_levels", levels)
    top = values[-1]
    raise _refusal(
        "smoothed_mask", root, cause, "mask_threshold", 128 if 200 < top <= VOID else top / 2
    )


def _check_void(tally: _Tally, facts: list[Facts], root: Path) -> None:
    """255 is to be void."""
    values = sorted(tally.pixels)
    share = tally.pixels[VOID] / sum(tally.pixels.values())
    is_beside_a_class = any(
        VOID in f["values"] and len(set(f["values"]) - {0, VOID}) for f in facts
    )
    cause = f"the masks hold the values {brief(values)}, and it is unclear whether 255 is void"
    hint = f"If it is, add {option('label_255', 'void')}."
    if values == [0, 1, VOID] and not is_beside_a_class:
        raise data_error(
            "ambiguous_255",
            root,
            f"{cause}. If 1 and 255 are one class, add {option('label_255', 'foreground')}. {hint}",
        )
    if tally.are_greys or share > 0.5:
        raise data_error(
            "ambiguous_255",
            root,
            f"{cause}. If it is a class, add {option('mask_values', values)}. {hint}",
        )


def infer_classes(pairs: Sequence[Pair], root: Path, options: dict[str, Any]) -> Classes:
    """A class for each value or colour in the masks, named after it."""
    if options["mask_threshold"] is not None or options["label_255"] == "foreground":
        return _TWO
    if options["mask_levels"] is not None:
        return Classes(tuple(map(str, options["mask_levels"])))
    key = str(root.resolve()), options["mask_void"]
    inspected = cached_facts(
        pairs, partial(_mask_facts, options["mask_void"]), key, "finding classes"
    )
    facts = [fact for fact in inspected if "fault" not in fact]
    if not facts:
        return _TWO  # the check says why no mask can be read
    if options["mask_format"] == "colours" or any(fact["values"] is None for fact in facts):
        return _from_colours(facts, root)
    # White in one bit is whichever the other masks use: 1 or 255.
    wide = [fact for fact in facts if fact["kind"] != "bits" or VOID not in fact["values"]]
    tally = _Tally.of(wide, "values")
    values = sorted(tally.pixels)
    if set(values) <= {0, 1} and len(wide) < len(facts):
        return _TWO
    if _are_numbered_objects(wide, values):
        cause = f"the masks' values, up to {values[-1]}, seem to number objects, and not classes"
        raise _refusal("numbered_objects", root, cause, "mask_threshold", 1)
    is_void = options["label_255"] == "void"
    if not (is_void and len(values) < 32):
        _check_strays(tally, len(wide), root)
    if len(values) > 2 and values[-1] > VOID and values[-1] > 100 * values[-2]:
        cause = f"the masks hold the values {brief(values)}, of which the last looks like no data"
        raise _refusal("unknown_value", root, cause, "mask_void", int(values[-1]))
    are_levels = len(values) < 2 or min(np.diff(values)) >= _MIN_GREY_STEP
    if VOID in values and not are_levels and not is_void:
        _check_void(tally, wide, root)
    chosen = tuple(int(value) for value in values if value != VOID or (are_levels and not is_void))
    if len(chosen) < 2:
        raise data_error(
            "one_class", root, f"the masks hold one class only ({brief(values)}). Check them."
        )
    names = _TWO.names if len(chosen) == 2 and chosen[0] == 0 else tuple(map(str, chosen))
    return Classes(names, values=None if chosen == tuple(range(len(chosen))) else chosen)
