"""Reading config entries and other collections."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")


def as_list(entry: Any) -> list[Any]:
    """A config entry that may be absent, one dict, or a list of them."""
    return [entry] if isinstance(entry, Mapping) and entry else list(entry or ())


def type_name(entry: Any) -> str:
    """An entry's ``type`` without scope or module. A pure-Python config gives the class itself."""
    kind = entry.get("type", "") if isinstance(entry, Mapping) else ""
    return str(getattr(kind, "__name__", kind)).rpartition(".")[2]


def nested(entry: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Every dict at any depth, with the keys that lead to it."""
    if isinstance(entry, Mapping):
        yield path, entry
        for key in list(entry):
            yield from nested(entry[key], (*path, str(key)))
    elif isinstance(entry, list | tuple):
        for index, value in enumerate(entry):
            yield from nested(value, (*path, str(index)))


def share_preprocessor(config: Any) -> None:
    """mmengine's Runner gives a top-level ``data_preprocessor`` to a model that names none."""
    if config.get("data_preprocessor") and isinstance(config.get("model"), Mapping):
        config["model"].setdefault("data_preprocessor", deepcopy(config["data_preprocessor"]))


def evenly(items: Sequence[Item], count: int) -> list[Item]:
    return [items[i] for i in np.linspace(0, len(items) - 1, min(count, len(items)), dtype=int)]


def dataset_configs(node: Any) -> Iterator[Any]:
    """The dataset configs under a loader or a wrapper such as ``RepeatDataset``."""
    if "dataset" in node:
        yield from dataset_configs(node["dataset"])
    elif "datasets" in node:
        for inner in node["datasets"]:
            yield from dataset_configs(inner)
    else:
        yield node
