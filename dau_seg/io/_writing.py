"""Writing files so that a kill or a full disk never leaves half of one."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import InputError
from ._locks import try_lock

_swept_folders: set[Path] = set()


def remove_abandoned_partials(folder: Path) -> None:
    """Those of killed processes. A living writer holds a lock on its file."""
    _swept_folders.add(folder.absolute())
    for partial in folder.glob(".*.[0-9]*.partial"):
        with suppress(OSError), partial.open("r+b") as file:
            if try_lock(file.fileno()):
                partial.unlink()


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Where to write a file that takes the place of ``path`` only once it is complete."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.parent.absolute() not in _swept_folders:
            remove_abandoned_partials(path.parent)
        with partial.open("wb") as held:
            try_lock(held.fileno())
            yield partial
            with partial.open("ab") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    except (OSError, RuntimeError) as error:
        # torch.save reports a failed write as a RuntimeError with the OSError behind it.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise InputError(
            f"{path}: cannot be written ({cause.strerror or cause}). Earlier files are intact. "
            "Free some space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    with atomic_path(path) as partial, partial.open("wb") as file:
        yield file


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def csv_text(rows: Iterable[Iterable[str]]) -> str:
    """For a spreadsheet, which would run a name that starts like a formula."""

    def as_text(cell: str) -> str:
        is_formula = re.match(r"[=+\-@\t\r]", cell) and not re.fullmatch(r"[-+][\d.,]*", cell)
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(as_text, row) for row in rows)
    return text.getvalue()
