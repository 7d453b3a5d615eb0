"""Checks that the layouts made of shapes share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, some
from ...io import Classes, composed, data_error
from ._layout import Layout

_FARTHEST = 8  # image sizes; drawing takes time and memory in proportion to an edge's length


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, LookupError, OSError, OverflowError, TypeError, ValueError) as error:
        raise data_error(
            "malformed_annotation",
            path,
            f"has a malformed entry ({type(error).__name__}: {error}). Correct it, or "
            "export it again.",
        ) from error


def checked_size(stated: tuple[Any, Any], actual: tuple[int, ...]) -> tuple[int, ...]:
    if None in stated:
        return actual
    if sorted(map(int, stated)) != sorted(actual):
        raise ValueError(f"it was drawn at {stated[::-1]}, but the image's size is {actual[::-1]}")
    return tuple(map(int, stated))


def checked_points(points: Any, size: tuple[int, ...]) -> np.ndarray:
    array = np.array(points, float).reshape(-1, 2)
    if not (np.abs(array) <= _FARTHEST * max(size)).all():
        raise ValueError("a point lies far outside the image")
    return array


def label_named(path: Path, name: str, classes: Classes) -> int:
    name, *known = (" ".join(composed(text).split()) for text in (name, *classes.names))
    if name not in known:
        raise data_error(
            "unknown_class",
            path,
            f"has the class {name!r}, which is not among {some(classes.names)}. Correct "
            "its name, or add it to the class list.",
        )
    return known.index(name)


def note_bare_images(layout: Layout, is_bare: Callable[[Any], bool]) -> None:
    """Tools export the images that nobody has drawn on too, and those are learned as background."""
    pairs = layout.pairs
    if bare := [pair.name for pair in pairs if is_bare(pair.shapes)]:
        (layout.warnings if 2 * len(bare) > len(pairs) else layout.notes).append(
            f"{len(bare)} of the {len(pairs)} images have no shapes, and are all background: "
            f"{some(bare, 3)}. Remove those that are not labelled yet from the export."
        )
