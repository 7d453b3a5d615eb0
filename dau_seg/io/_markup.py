"""Reading YAML and XML, within the limits that JSON has. Neither can name code or other files."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from ._faults import data_error
from ._json import MAX_JSON_BYTES, MAX_JSON_DEPTH
from ._text import read_text

MAX_YAML_BYTES, MAX_XML_BYTES, MAX_DEPTH = 1 << 20, MAX_JSON_BYTES, MAX_JSON_DEPTH


def _check_size(path: Path, limit: int) -> None:
    if path.is_file() and path.stat().st_size > limit:
        raise data_error("too_large", path, f"is over the limit of {limit >> 20} MB. Split it.")


def _too_deep(path: Path) -> Exception:
    return data_error(
        "too_large", path, f"nests deeper than the limit of {MAX_DEPTH}. Export it again."
    )


def read_yaml(path: Path) -> Any:
    """Every value is text, so that a class called ``no`` or ``1.10`` keeps its name."""
    _check_size(path, MAX_YAML_BYTES)
    text, depth = read_text(path), 0
    try:
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise _too_deep(path)
            if isinstance(event, yaml.AliasEvent):  # a few of them can stand for gigabytes
                raise data_error("too_large", path, "uses an alias (*name). Write its value out.")
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).split())
        raise data_error(
            "damaged_file", path, f"is not valid YAML ({cause}). Correct it."
        ) from error


class _LimitedBuilder(ElementTree.TreeBuilder):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._depth = path, 0

    def doctype(self, *unused: Any) -> None:
        raise data_error(
            "unsupported_format",
            self._path,
            "has a DOCTYPE, whose entities are not read. Remove it.",
        )

    def start(self, tag: Any, attributes: Any) -> Any:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise _too_deep(self._path)
        return super().start(tag, attributes)

    def end(self, tag: str) -> Any:
        self._depth -= 1
        return super().end(tag)


def read_xml(path: Path) -> ElementTree.Element:
    _check_size(path, MAX_XML_BYTES)
    try:
        return ElementTree.parse(
            path, ElementTree.XMLParser(target=_LimitedBuilder(path))
        ).getroot()
    except OSError as error:
        raise data_error(
            "missing_file", path, f"cannot be read ({error.strerror}). Restore it."
        ) from error
    except ElementTree.ParseError as error:
        raise data_error(
            "damaged_file", path, f"is not valid XML ({error}). Export it again."
        ) from error
