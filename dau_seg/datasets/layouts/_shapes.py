"""Checks that the layouts made of shapes share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, some
from ...io import Classes, composed, data_error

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
    name = " ".join(composed(name).split())
    if name not in classes.names:
        raise data_error(
            "unknown_class",
            path,
            f"has the class {name!r}, which is not among {some(classes.names)}. Correct "
            "its name, or add it to the class list.",
        )
    return classes.names.index(name)
