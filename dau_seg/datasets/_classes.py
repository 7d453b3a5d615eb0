"""A dataset's classes, and the ``classes.txt`` that lists them."""

import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ._text import read_lines

Colour = tuple[int, int, int]
VOID = 255
VOID_COLOUR = (224, 224, 192)  # VOC's

_GAP = r"[\s,;\"()\[\]]+"
_NUMBER = r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
_COLOURED = re.compile(rf"(.+?){(_GAP + _NUMBER) * 3}[\"\])]*")
_HEADER = re.compile(
    rf"\"?(class|label|name)\w*({_GAP}name)?{_GAP}r(ed)?{_GAP}g(reen)?{_GAP}b(lue)?\"?"
)
_NUMBERED = re.compile(r"(\d+)[\s,;:.]+(\D.*)")


def voc_colour(label: int) -> Colour:
    """PASCAL VOC's colour map deals a label's bits out to red, green and blue, from the top."""
    red, green, blue = (
        sum((label >> (3 * bit + channel) & 1) << (7 - bit) for bit in range(3))
        for channel in range(3)
    )
    return red, green, blue


@dataclass(frozen=True)
class Classes:
    names: tuple[str, ...]
    colours: tuple[Colour, ...] | None = None  # None: masks cannot be read by colour
    void_label: int = VOID  # stands for void in the files, as 255 always does
    void_colour: Colour = VOID_COLOUR

    @property
    def palette(self) -> list[list[int]]:
        return [list(c) for c in self.colours or map(voc_colour, range(len(self.names)))]


def _colour(place: str, numbers: tuple[str, ...]) -> Colour:
    if not all(re.fullmatch(r"\d+", n) and int(n) < 256 for n in numbers):
        raise InputError(f"{place}: {' '.join(numbers)} is no colour. Use whole numbers, 0 to 255.")
    red, green, blue = map(int, numbers)
    return red, green, blue


def _without_numbering(path: Path, names: list[str]) -> list[str]:
    numbered = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(numbered) < len(names):
        return names
    if [int(match[1]) for match in numbered] != list(range(len(names))):
        raise InputError(
            f"{path}: the lines are numbered, but not 0, 1, 2, ... A class's label is its place "
            "in the file, from 0: put the lines in that order, or remove the numbers."
        )
    return [match[2] for match in numbered]


def read_classes(path: Path) -> Classes:
    """Read a line a label, as ``name`` or ``name R G B``."""
    lines = read_lines(path)
    if lines and _HEADER.fullmatch(lines[0][1].lower()):
        del lines[0]
    if len(lines) == 1 and not _COLOURED.fullmatch(lines[0][1]):
        lines = [(lines[0][0], name) for name in re.split(r"\s*[,;\t]\s*", lines[0][1])]
    if not 2 <= len(lines) <= VOID:
        raise InputError(
            f"{path}: lists {len(lines)} classes. List 2 to {VOID}, one a line, with the "
            "background among them."
        )
    matches = [_COLOURED.fullmatch(line) for _, line in lines]
    names, colours = [], []
    for (number, line), match in zip(lines, matches, strict=True):
        place = f"{path}, line {number}"
        if match:
            colours.append(_colour(place, match.groups()[1:]))
        elif any(matches):
            raise InputError(
                f"{place}: {line!r} has no colour, but other lines do. Write `name R G B` on "
                "every line or on none, and remove any title."
            )
        names.append(" ".join((match[1] if match else line).strip('"').split()))
    names = _without_numbering(path, names)
    for kind, values in ("name", names), ("colour", colours):
        for index, value in enumerate(values):
            if value in values[:index]:
                raise InputError(
                    f"{path}, line {lines[index][0]}: the {kind} {value!r} is used twice. "
                    f"Give each class its own {kind}."
                )
    return Classes(tuple(names), tuple(colours) or None)
