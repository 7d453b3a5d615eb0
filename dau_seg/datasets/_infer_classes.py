"""Infers the classes from the masks, where no file lists them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ..errors import some
from ..io import (
    VOID,
    VOID_COLOUR,
    Classes,
    Facts,
    cached_facts,
    data_error,
    greys_of,
    option,
    read_codes,
)
from ._pairs import Pair

_LEAST_GREY_STEP = 16  # between values that were chosen to be told apart by eye


def _mask_facts(pair: Pair) -> Facts:
    coded = read_codes(pair.mask, pair.page)
    greys = greys_of(coded)
    is_shown = coded.kind == "palette" or coded.raster.grey_bits == 1
    values: Any = greys if greys is not None and is_shown else coded.values
    facts: Facts = dict(kind=coded.kind, values=None if values is None else values[:300].tolist())
    if coded.colours is not None:
        facts["colours"] = coded.colours[:300].tolist()
    if greys is not None:  # are the levels between black and white areas, or only edges?
        between = ((greys > 0) & (greys < 255)).astype(np.uint8)[coded.codes]
        inside = cv2.erode(between, np.ones((5, 5), np.uint8))
        facts["between"] = [int(between.sum()), int(inside.sum())]
    return facts


def _from_colours(facts: list[Facts], root: Path) -> Classes:
    found = {tuple(colour) for fact in facts for colour in fact.get("colours", ())}
    colours = sorted(found - {VOID_COLOUR})
    if len(colours) > 64:
        raise data_error(
            "smoothed_mask",
            root,
            "the masks hold over 64 colours, so their edges are probably smoothed. Export "
            "them without, or list the classes in classes.txt. For two classes, there is "
            f"{option('mask_threshold', 128)}.",
        )
    return Classes(tuple("#{:02x}{:02x}{:02x}".format(*c) for c in colours), tuple(colours))


def infer_classes(pairs: Sequence[Pair], root: Path, options: dict[str, Any]) -> Classes:
    """A class for each value or colour in the masks, named after it."""
    two = Classes(("background", "foreground"))
    if options["mask_threshold"] is not None or options["label_255"] == "foreground":
        return two
    inspected = cached_facts(pairs, _mask_facts, str(root.resolve()), "finding classes")
    facts = [fact for fact in inspected if "fault" not in fact]
    if not facts:
        return two  # the check says why no mask can be read
    if options["mask_format"] == "colours" or any(fact["values"] is None for fact in facts):
        return _from_colours(facts, root)
    # White in one bit is whichever the other masks use: 1 or 255.
    wide = [fact for fact in facts if fact["kind"] != "bits" or max(fact["values"]) < 255]
    values = sorted({value for fact in wide for value in fact["values"]} - {-1})
    if set(values) <= {0, 1} and len(wide) < len(facts):
        return two
    others = [value for value in values if value != VOID]
    between, inside = np.sum([fact.get("between", [0, 0]) for fact in facts], 0)
    is_smoothed = len(others) > 2 and values[-1] >= 250 and max(others) > 127
    if (
        (is_smoothed and inside < 0.05 * between)
        or len(others) > VOID
        or any(v % 1 for v in values)
    ):
        raise data_error(
            "smoothed_mask",
            root,
            f"the masks hold the values {some(values)}, which look like smoothed edges. "
            f"For two classes, add {option('mask_threshold', 128 if values[-1] > 1 else 0.5)}. "
            "If they are classes, list them in classes.txt.",
        )
    are_levels = len(values) < 2 or min(np.diff(values)) >= _LEAST_GREY_STEP
    chosen = tuple(map(int, values if are_levels and options["label_255"] != "void" else others))
    if len(chosen) < 2:
        raise data_error(
            "one_class", root, f"the masks hold one class only ({some(values)}). Check them."
        )
    names = two.names if len(chosen) == 2 and chosen[0] == 0 else tuple(map(str, chosen))
    return Classes(names, values=None if chosen == tuple(range(len(chosen))) else chosen)
