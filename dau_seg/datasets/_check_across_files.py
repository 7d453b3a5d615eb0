"""Checks that compare files with each other."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..errors import brief
from ..io import VOID, Facts, Fault, ImageReader, MaskReader, option, void_values
from ._pair_dataset import PairDataset
from ._pairs import Pair

Files = list[tuple[Pair, Facts]]


class Checked(NamedTuple):
    dataset: PairDataset
    files: Files


def _with_unknown_values(files: Files) -> list[Fault]:
    faults = (facts["fault"] for _, facts in files if "fault" in facts)
    return [fault for fault in faults if fault.kind == "unknown_value"]


def _unknown_values(files: Files, reader: MaskReader) -> Iterator[Fault]:
    faults = _with_unknown_values(files)
    if not faults:
        return
    held = [facts.get("values", ()) for _, facts in files] + [fault.values for fault in faults]
    values = sorted({value for file_values in held for value in file_values})
    count, labelled = len(reader.classes.names), [value for value in values if value != VOID]
    remedy = "Correct the masks, or add the missing classes to the list."
    known = {*reader.classes.stored_values, *dict(reader.classes.more_values)}
    spare = [value for value in labelled if value not in known]
    void: Any = [*void_values(reader.mask_void), *spare]
    void = void[0] if len(void) == 1 else void
    fitting = [v for v in (labelled, values) if len(v) == count and not any(x % 1 for x in v)]
    if fitting and VOID not in reader.classes.stored_values:
        start = "They start at 1. " if fitting[0] == list(range(1, count + 1)) else ""
        remedy = (
            f"{start}If these are the classes in their order, add "
            f"{option('mask_values', list(map(int, fitting[0])))}."
        )
    elif (
        count == 2
        and len(values) > 3
        and values[-1] != VOID
        and set(values) <= set(range(len(values) + 1))
    ):
        remedy = f"If the values number objects, add {option('mask_threshold', 1)}."
    elif len(spare) == 1 and spare == values[-1:] and len(values) == count + 1:
        remedy = f"If {spare[0]} is void, add {option('mask_void', void)}. {remedy}"
    elif count == 2 and len(values) > 2 and (values[-1] > 127 or any(v % 1 for v in values)):
        middle = 128 if 1 < values[-1] <= 255 else values[-1] / 2
        remedy = f"If the edges are smoothed, add {option('mask_threshold', middle)}."
    elif 0 < len(spare) <= 8:
        remedy = f"If {brief(spare)} mean void, add {option('mask_void', void)}. {remedy}"
    more = f" So do {len(faults) - 1} more." if len(faults) > 1 else ""
    yield replace(
        faults[0], text=f"{faults[0].text}{more} The masks hold {brief(values, 12)}. {remedy}"
    )


def _ambiguous_masks(files: Files, reader: MaskReader) -> Iterator[Fault]:
    classes = reader.classes
    sets = {pair.mask: set(f["values"]) for pair, f in files if "values" in f and "fault" not in f}
    is_open = reader.label_255 == "auto" and VOID not in classes.stored_values
    white = [path for path, values in sets.items() if VOID in values]
    together = any(values >= {classes.stored_values[-1], VOID} for values in sets.values())
    all_read = not _with_unknown_values(files)
    if len(classes.names) == 2 and is_open and white and not together and all_read:
        yield Fault(
            "ambiguous_255",
            white[0],
            f"this and {len(white) - 1} more masks hold only 0 and 255, and 255 is "
            f"void, so nothing in them would be {classes.names[1]!r}. If 255 is that class, "
            f"add {option('label_255', 'foreground')}; if it is void, `=void`.",
        )
    ways = {facts["read_by"]: pair.mask for pair, facts in files if "read_by" in facts}
    if len(ways) > 1 and (unsure := [pair.mask for pair, f in files if f.get("two_ways")]):
        yield Fault(
            "ambiguous_mask",
            unsure[0],
            "reads one way as grey labels and another as class colours, and the other masks do "
            f"not settle it. Say which with {option('mask_format', 'labels')} or `=colours`.",
        )
    frames = {facts.get("frame"): pair.mask for pair, facts in files}
    if "stored" in frames and "unknown" in frames:
        yield Fault(
            "ambiguous_orientation",
            frames["unknown"],
            "fits its photo both as stored and as EXIF turns it, and "
            f"{frames['stored'].name} was drawn as stored. Say how the masks were drawn with "
            f"{option('mask_frame', 'stored')} or `=upright`.",
        )


def _palettes(files: Files, reader: MaskReader) -> Iterator[Fault]:
    first: dict[int, tuple[list[int], Pair]] = {}
    for pair, facts in files if reader.mask_format == "auto" else ():
        for index, colour in zip(facts.get("values") or (), facts.get("palette", ()), strict=False):
            other, owner = first.setdefault(index, (colour, pair))
            if other != colour and index != VOID:
                yield Fault(
                    "palettes_differ",
                    pair.mask,
                    f"its palette gives index {index} the colour {tuple(colour)}, and "
                    f"that of {owner.mask.name} {tuple(other)}. Give each class its colour in "
                    "classes.txt (`name R G B`), or if the indices are the labels, add "
                    f"{option('mask_format', 'labels')}.",
                )
                return


def _misread(files: Files, reader: ImageReader) -> Iterator[Fault]:
    if reader.is_own_range and files and all(facts.get("contrast") == 0 for _, facts in files):
        yield Fault("no_value_range", files[0][0].image, reader.range_fault)
    for pair, facts in files:
        if facts.get("misplaced"):
            text = "lies elsewhere on the map than its image. Warp it onto the image's grid."
            yield Fault("misplaced_mask", pair.mask, text)
        if facts.get("drops_alpha"):
            yield Fault(
                "wrong_bands",
                pair.image,
                "its last band is marked as alpha, but varies as data does. To read it, add "
                f"{option('bands', facts['drops_alpha'])}; to drop it, leave out that band there.",
            )
        if facts.get("is_out_of_range"):
            yield Fault("no_value_range", pair.image, reader.range_fault)


def _warnings(files: Files, reader: MaskReader) -> Iterator[str]:
    if names := [pair.name for pair, facts in files if facts.get("inverted")]:
        yield f"The masks of {brief(names, 3)} show 0 as white. Their stored values are the labels."
    if names := [pair.name for pair, facts in files if 0 < facts.get("contrast", 0) < 8]:
        yield (
            f"{brief(names, 3)} have almost no contrast as they are read. If they should, set "
            f"{option('value_range', '[LOW,HIGH]')}."
        )
    one_bit = [p.name for p, f in files if f.get("kind") == "bits" and f.get("values") == [0, 1]]
    if one_bit and len(reader.classes.names) > 2:
        name = reader.classes.names[1]
        yield f"The masks of {brief(one_bit, 3)} have few bits, and their 1 is read as {name!r}."


def check_across_files(
    checked: Sequence[Checked], faults: list[Fault], warnings: list[str]
) -> None:
    dataset = checked[0].dataset
    files = [file for _, split_files in checked for file in split_files]
    for find in _unknown_values, _ambiguous_masks, _palettes:
        faults += find(files, dataset.reader.masks)
    warnings += _warnings(files, dataset.reader.masks)
    if dataset.is_strict:
        faults += _misread(files, dataset.images)
    else:
        warnings += list(map(str, _misread(files, dataset.images)))[:1]
