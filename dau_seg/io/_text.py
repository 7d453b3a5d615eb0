"""Reading the text files that people type."""

import codecs
import re
import unicodedata
from pathlib import Path

from ._faults import data_error

_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw.count(0) > len(raw) / 8:  # no mark, but the zeros of mostly Latin UTF-16
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    return "utf-8"


def read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
        text = raw.decode(_encoding(raw))
    except OSError as error:
        raise data_error(
            "missing_file", path, f"cannot be read ({error.strerror}). Check the path."
        ) from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise data_error(
            "text_encoding",
            path,
            "the text is neither UTF-8 nor UTF-16. Save it as UTF-8.",
            line=line,
        ) from error
    if "\0" in text:
        raise data_error(
            "text_encoding", path, "holds a zero byte, so it is not plain text. Save it as UTF-8."
        )
    return re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFC", text))


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that hold anything, trimmed. A line that starts with "# " is a comment."""
    lines = (re.sub(r"^[\s,;]+|[\s,;]+$", "", line) for line in read_text(path).splitlines())
    return [(n, line) for n, line in enumerate(lines, 1) if line and not line.startswith("# ")]


def read_ids(path: Path) -> list[str]:
    """The ids of a split list, each once."""
    words = (word for _, line in read_lines(path) for word in re.split(r"[\s,;]+", line))
    return list(dict.fromkeys(filter(None, (word.strip("\"'") for word in words))))
