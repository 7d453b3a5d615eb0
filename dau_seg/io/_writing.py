"""Atomic writes, and locks on folders."""

import csv
import errno
import glob
import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from .._console import warn
from ..errors import InputError


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Without ``wait``, raises ``filelock.Timeout`` if another process holds the lock."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(blocking=wait)
    except OSError as error:
        if error.errno != errno.ENOLCK:  # NFS without its lock service
            raise
        warn(f"{path.parent} is on a file system without locks. Start no other run in it.")
    try:
        yield
    finally:
        lock.release()


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. One that is made here and stays empty is removed."""
    place = folder.resolve()
    made = [path for path in (place, *place.parents) if not path.exists()]
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(place / ".lock", wait=False))
        except Timeout as error:
            raise InputError(
                f"{folder}: another run is training in it. Wait for that run, stop it, or choose "
                f"another --work-dir. If that run is dead, delete {folder / '.lock'}."
            ) from error
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be made or written to ({error.strerror}). Choose another."
            ) from error
        for partial in place.glob(".*.[0-9]*.partial"):  # of a run that was killed
            partial.unlink()
        try:
            yield
        finally:
            with suppress(OSError):
                (place / ".lock").unlink()
                for path in made:
                    path.rmdir()


@contextmanager
def atomic_path(path: Path, writer: int | None = None) -> Iterator[Path]:
    """Where to write a file that takes the place of ``path`` only once it is complete.

    Args:
        writer: A number that a lock reserves. Its next holder replaces what a kill has left.
    """
    partial = path.with_name(f".{path.name}.{os.getpid() if writer is None else writer}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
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


def remove_partial_files(path: Path) -> None:
    """Those that killed writers of this path have left. A live writer of it would then fail."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.[0-9]*.partial"):
        partial.unlink(missing_ok=True)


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
