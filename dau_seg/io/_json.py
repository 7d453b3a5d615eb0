"""Reading annotation files, within limits."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ._faults import data_error

MAX_JSON_BYTES, MAX_JSON_DEPTH = 512 << 20, 64
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?')
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def _depth(raw: bytes) -> int:
    brackets = np.frombuffer(_STRING.sub(b"", raw).translate(None, _NOT_BRACKETS), np.uint8)
    steps = (brackets & 2).astype(np.int8) - 1  # that bit is set in [ and {
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def read_json(path: Path) -> Any:
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise data_error(
                "too_large", path, f"is over the limit of {MAX_JSON_BYTES >> 20} MB. Split it."
            )
        raw = path.read_bytes()
        if (encoding := json.detect_encoding(raw)) != "utf-8":
            raw = raw.decode(encoding).encode()
        if _depth(raw) > MAX_JSON_DEPTH:
            raise data_error(
                "too_large",
                path,
                f"nests deeper than the limit of {MAX_JSON_DEPTH}. Export it again.",
            )
        return json.loads(raw)
    except InputError:
        raise
    except OSError as error:
        raise data_error(
            "missing_file", path, f"cannot be read ({error.strerror}). Restore it."
        ) from error
    except ValueError as error:
        raise data_error(
            "damaged_file", path, f"is not valid JSON in UTF-8 ({error}). Save it again."
        ) from error
