"""Reading config entries and other collections."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, TypeVar

Item = TypeVar("Item")
# Those that are not registered under the name of their class or function.
_RENAMED = dict(build_swapped="DAUSwap", OffsetAwareConstructor="DAUOptimWrapperConstructor")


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


def use_registered_names(config: Any) -> None:
    """A pure-Python config is stored with full names, and our modules move between releases."""
    for _, entry in nested(config):
        for key in {"type", "base_type", "constructor"} & entry.keys():
            if isinstance(entry[key], str) and entry[key].startswith("dau_seg."):
                name = entry[key].rpartition(".")[2]
                entry[key] = _RENAMED.get(name, name)


def evenly(items: Sequence[Item], count: int) -> list[Item]:
    if (count := min(count, len(items))) < 2:
        return list(items[:count])
    step = (len(items) - 1) / (count - 1)
    return [*(items[int(index * step)] for index in range(count - 1)), items[-1]]


def dataset_configs(node: Any) -> Iterator[Any]:
    """The dataset configs under a loader or a wrapper such as ``RepeatDataset``."""
    if "dataset" in node:
        yield from dataset_configs(node["dataset"])
    elif "datasets" in node:
        for inner in node["datasets"]:
            yield from dataset_configs(inner)
    else:
        yield node
