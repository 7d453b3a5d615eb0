"""Reducing values to the types that restricted unpickling accepts."""

from collections import Counter
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from torch import Tensor


def storable(value: Any, dropped: list[str], path: str = "") -> Any:
    """A plain copy. A dict's entry that has no plain form is left out, and named in ``dropped``."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray | np.generic):
        return storable(value.tolist(), dropped, path)
    if isinstance(value, Counter):
        return value
    if isinstance(value, Mapping):
        kept = {}
        for key, item in value.items():
            try:
                kept[storable(key, dropped)] = storable(item, dropped, f"{path}{key}.")
            except TypeError:
                dropped.append(f"{path}{key}")
        return kept
    for container in list, tuple, set:
        if isinstance(value, container):
            return container(storable(item, dropped, path) for item in value)
    for kind in bool, int, float, str, bytes:
        if isinstance(value, kind):
            return kind(value)  # type: ignore[arg-type]
    if isinstance(value, type):  # as a pure-Python config names it
        return f"{value.__module__}.{value.__qualname__}"
    if value is None or isinstance(value, PurePath | range):
        return value and (list(value) if isinstance(value, range) else str(value))
    raise TypeError(path)


def plain(value: Any) -> Any:
    return storable(value, [])
