"""The faults that no single file shows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._entries import evenly
from ..datasets.internal import Pair, PairDataset
from ..errors import some
from ..io import VOID, Facts, MaskReader, option

Files = list[tuple[Pair, Facts]]
_NEAR_COPY = 0.75  # the root-mean-square difference of two thumbnails, in grey levels


class Checked(NamedTuple):
    dataset: PairDataset
    files: Files


def _unknown_values(files: Files, reader: MaskReader) -> Iterator[str]:
    faults = [facts["fault"] for _, facts in files if "fault" in facts and facts["values"]]
    if not faults:
        return
    values = sorted({value for _, facts in files for value in facts.get("values") or ()})
    count, labelled = len(reader.classes.names), [value for value in values if value != VOID]
    remedy = "Correct the masks, or add the missing classes to the list."
    fitting = [v for v in (labelled, values) if len(v) == count and not any(x % 1 for x in v)]
    if fitting and VOID not in reader.classes.stored_values:
        start = "They start at 1. " if fitting[0] == list(range(1, count + 1)) else ""
        remedy = (
            f"{start}If these are the classes in their order, add "
            f"{option('mask_values', list(map(int, fitting[0])))}."
        )
    elif count == 2 and len(values) > 2 and (values[-1] > 127 or any(v % 1 for v in values)):
        middle = 128 if 1 < values[-1] <= 255 else values[-1] / 2
        remedy = f"If the edges are smoothed, add {option('mask_threshold', middle)}."
    more = f" So do {len(faults) - 1} more." if len(faults) > 1 else ""
    yield f"{faults[0]}{more} The masks hold {some(values, 12)}. {remedy}"


def _two_readings(files: Files, reader: MaskReader) -> Iterator[str]:
    classes = reader.classes
    sets = {pair.mask: set(f["values"]) for pair, f in files if "values" in f and "fault" not in f}
    is_open = reader.label_255 == "auto" and VOID not in classes.stored_values
    white = [path for path, values in sets.items() if VOID in values]
    together = any(values >= {classes.stored_values[-1], VOID} for values in sets.values())
    all_read = not any("fault" in facts and facts["values"] for _, facts in files)
    if len(classes.names) == 2 and is_open and white and not together and all_read:
        yield (
            f"{white[0]}: this and {len(white) - 1} more masks hold only 0 and 255, and 255 is "
            f"void, so nothing in them would be {classes.names[1]!r}. If 255 is that class, add "
            f"{option('label_255', 'foreground')}; if it is void, `=void`."
        )
    ways = {facts["read_by"]: pair.mask for pair, facts in files if "read_by" in facts}
    if len(ways) > 1 and (unsure := [pair.mask for pair, f in files if f.get("two_ways")]):
        yield (
            f"{unsure[0]}: reads one way as grey labels and another as class colours, and the "
            f"other masks do not settle it. Say which with {option('mask_format', 'labels')} or "
            "`=colours`."
        )
    frames = {facts.get("frame"): pair.mask for pair, facts in files}
    if "stored" in frames and "unknown" in frames:
        yield (
            f"{frames['unknown']}: fits its photo both as stored and as EXIF turns it, and "
            f"{frames['stored'].name} was drawn as stored. Say how the masks were drawn with "
            f"{option('mask_frame', 'stored')} or `=upright`."
        )


def _palettes(files: Files, reader: MaskReader) -> Iterator[str]:
    first: dict[int, tuple[list[int], Pair]] = {}
    for pair, facts in files if reader.mask_format == "auto" else ():
        for index, colour in zip(facts.get("values") or (), facts.get("palette", ()), strict=False):
            other, owner = first.setdefault(index, (colour, pair))
            if other != colour and index != VOID:
                yield (
                    f"{pair.mask}: its palette gives index {index} the colour {tuple(colour)}, and "
                    f"that of {owner.mask.name} {tuple(other)}. Give each class its colour in "
                    "classes.txt (`name R G B`), or if the indices are the labels, add "
                    f"{option('mask_format', 'labels')}."
                )
                return


def _doubts(files: Files, reader: MaskReader) -> Iterator[str]:
    def having(clue: str) -> list[str]:
        return [pair.name for pair, facts in files if facts.get(clue)]

    if names := having("inverted"):
        yield f"The masks of {some(names, 3)} show 0 as white. Their stored values are the labels."
    if names := having("drops_alpha"):
        yield (
            f"The last band of {some(names, 3)} is marked as alpha, and is dropped. If it holds "
            f"data, list it in {option('bands', '[0,1,2,3]')}."
        )
    if names := [pair.name for pair, facts in files if 0 < facts.get("contrast", 0) < 8]:
        yield (
            f"{some(names, 3)} have almost no contrast as they are read. If they should, set "
            f"{option('value_range', '[LOW,HIGH]')}."
        )
    one_bit = [p.name for p, f in files if f.get("kind") == "bits" and f.get("values") == [0, 1]]
    if one_bit and len(reader.classes.names) > 2:
        name = reader.classes.names[1]
        yield f"The masks of {some(one_bit, 3)} have few bits, and their 1 is read as {name!r}."


def _copies(first: Files, other: Files) -> tuple[list[str], list[str]]:
    """Images of ``other`` that ``first`` has too: pixel for pixel, and saved or sized anew."""
    first, other = ([(p, f) for p, f in files if f.get("contrast")] for files in (first, other))
    owners = {facts["content"]: pair.name for pair, facts in first}
    same = [f"{p.name} (as {owners[f['content']]})" for p, f in other if f["content"] in owners]
    other = evenly([(pair, facts) for pair, facts in other if facts["content"] not in owners], 2000)
    if not first or not other:
        return same, []
    known, new = (
        np.array([np.frombuffer(bytes.fromhex(f["thumbnail"]), np.uint8) for _, f in files], float)
        for files in (first, other)
    )
    near = []
    for (pair, _), thumbnail in zip(other, new, strict=True):
        distances = cdist(thumbnail[None], known)[0] / len(thumbnail) ** 0.5
        if distances.min() < min(_NEAR_COPY, thumbnail.std() / 20):
            near.append(f"{pair.name} (as {first[distances.argmin()][0].name})")
    return same, near


def check_together(checked: Sequence[Checked], faults: list[str], warnings: list[str]) -> None:
    (dataset, first), reader = checked[0], checked[0].dataset.reader.masks
    files = [file for _, own in checked for file in own]
    for find in _unknown_values, _two_readings, _palettes:
        faults += find(files, reader)
    warnings += _doubts(files, reader)
    for other, own in checked[1:]:
        same, near = _copies(first, own) if other.split != dataset.split else ([], [])
        text = f"in {other.split!r} is a copy of an image in {dataset.split!r}"
        if same and dataset.leaks == "refuse" and not getattr(dataset, "is_held_out", False):
            faults.append(
                f"{dataset.root}: {some(same, 4)} {text}, which would inflate the score. Remove "
                f"it from one, or add {option('leaks', 'warn')}."
            )
        elif same:
            warnings.append(f"{some(same, 4)} {text}, which inflates the score.")
        if near:
            warnings.append(f"{some(near, 4)} {text}, or nearly, which inflates the score.")
