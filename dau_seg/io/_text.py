"""Reading plain text, JSON, YAML and XML. None of them can name code or other files."""

import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import yaml
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from ..errors import InputError
from ._faults import data_error

MAX_BYTES, MAX_YAML_BYTES = 512 << 20, 1 << 20


@contextmanager
def _parsing(path: Path, kind: str, limit: int) -> Iterator[bytes]:
    """Gives the file's content, and reports what goes wrong in parsing it."""
    try:
        if path.stat().st_size > limit:
            raise data_error("too_large", path, f"is over the limit of {limit >> 20} MB. Split it.")
        yield path.read_bytes()
    except InputError:
        raise
    except OSError as error:
        text = f"cannot be read ({error.strerror}). Check the path."
        raise data_error("missing_file", path, text) from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        text = "the text is neither UTF-8 nor UTF-16. Save it as UTF-8."
        raise data_error("text_encoding", path, text, line=line) from error
    except RecursionError as error:
        raise data_error("too_large", path, "nests too deeply. Export it again.") from error
    except DefusedXmlException as error:
        text = "has a DOCTYPE, whose entities are not read. Remove it."
        raise data_error("unsupported_format", path, text) from error
    except (ValueError, yaml.YAMLError, ParseError) as error:
        text = f"is not valid {kind} ({' '.join(str(error).split())}). Correct it."
        raise data_error("damaged_file", path, text) from error


def read_text(path: Path) -> str:
    with _parsing(path, "text", MAX_BYTES) as raw:
        text = raw.decode(json.detect_encoding(raw))
    if "\0" in text:
        raise data_error("text_encoding", path, "holds a zero byte. Save it as UTF-8 text.")
    return re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFC", text))


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that hold anything, trimmed. A line that starts with "# " is a comment."""
    lines = (re.sub(r"^[\s,;]+|[\s,;]+$", "", line) for line in read_text(path).splitlines())
    return [(n, line) for n, line in enumerate(lines, 1) if line and not line.startswith("# ")]


def read_ids(path: Path) -> list[str]:
    """The ids of a split list, each once."""
    words = (word for _, line in read_lines(path) for word in re.split(r"[\s,;]+", line))
    return list(dict.fromkeys(filter(None, (word.strip("\"'") for word in words))))


def read_json(path: Path) -> Any:
    with _parsing(path, "JSON", MAX_BYTES) as raw:
        return json.loads(raw)


def read_yaml(path: Path) -> Any:
    """Every value is text, so that a class called ``no`` or ``1.10`` keeps its name."""
    with _parsing(path, "YAML", MAX_YAML_BYTES):
        content = yaml.load(text := read_text(path), yaml.BaseLoader)
    if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
        # A few of them can stand for gigabytes.
        raise data_error("too_large", path, "uses an alias (*name). Write its value out.")
    return content


def read_xml(path: Path) -> Element:
    with _parsing(path, "XML", MAX_BYTES) as raw:
        return fromstring(raw, forbid_dtd=True)
