"""A dataset's classes, and what stands for them in its masks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

Colour = tuple[int, int, int]
VOID = 255
VOID_COLOUR = (224, 224, 192)  # VOC's
IGNORE = "__ignore__"  # labelme's name for void
_BACKGROUNDS = ("_background_", "background", "__background__")
# Each as far as can be, in CIELAB and in hue, from black, grey, void and those before it.
_DISTINCT = bytes.fromhex(
    "ff0000 00d200 003cff ffe100 ff00a5 0096ff 00ffc3 781e00 5a0f78 5a7800 ffb4ff 0fe1ff "
    "ff963c f000ff ff7887 d2ff87 a578ff 1e9669 871e4b 1e4b78 d2b45a a5c3f0 3cc35a e1003c"
)


@cache
def voc_colour(label: int) -> Colour:
    """PASCAL VOC's colour map deals a label's bits out to red, green and blue, from the top."""
    red, green, blue = (
        sum((label >> (3 * bit + channel) & 1) << (7 - bit) for bit in range(3))
        for channel in range(3)
    )
    return red, green, blue


def default_colour(label: int) -> Colour:
    """VOC's own first colours are mostly shades of each other, which a photo beneath hides."""
    if not 0 < label <= len(_DISTINCT) // 3:
        return voc_colour(label)
    red, green, blue = _DISTINCT[3 * label - 3 : 3 * label]
    return red, green, blue


@dataclass(frozen=True)
class Classes:
    names: tuple[str, ...]
    colours: tuple[Colour, ...] | None = None  # None: masks cannot be read by colour
    void_label: int = VOID  # stands for void in the files, as 255 does unless a class has it
    void_colour: Colour = VOID_COLOUR
    values: tuple[int, ...] | None = None  # each class's value in the files; None for 0, 1, 2, ...
    more_values: tuple[tuple[int, int], ...] = ()  # further values, each with its class's label

    @property
    def palette(self) -> list[list[int]]:
        return [list(c) for c in self.colours or map(default_colour, range(len(self.names)))]

    @property
    def stored_values(self) -> tuple[int, ...]:
        return self.values or tuple(range(len(self.names)))


def with_values(classes: Classes, values: Sequence[Sequence[int]]) -> Classes:
    """Each class with one or more values of the masks."""
    more = tuple((value, label) for label, (_, *rest) in enumerate(values) for value in rest)
    return replace(classes, values=tuple(first for first, *_ in values), more_values=more)


def background_of(names: Sequence[str]) -> int | None:
    return next((label for label, name in enumerate(names) if name.lower() in _BACKGROUNDS), None)


def with_background(classes: Classes) -> Classes:
    """For shapes, where whatever no shape covers needs a class too."""
    if background_of(classes.names) is not None:
        return classes
    colours = classes.colours and ((0, 0, 0), *classes.colours)
    return Classes(("background", *classes.names), colours)
