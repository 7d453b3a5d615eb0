"""Locks that the system releases when their process dies, however it dies."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._console import warn
from ..errors import InputError

_LOCK_FILE = ".lock"
_locked_folders: set[Path] = set()  # a process is never refused a record lock that it holds


def try_lock(descriptor: int, *, shared_with_forks: bool = True) -> bool | None:
    """Whether the open file is now locked; None on a file system without locks."""
    if os.name != "posix":
        return None
    import fcntl

    lock = fcntl.flock if shared_with_forks else fcntl.lockf
    try:
        lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _acquire(path: Path) -> int | None:
    """The open and locked file, or None if another process has it."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        # A killed run's data workers live on for some seconds, and must not hold the lock.
        is_locked = try_lock(descriptor, shared_with_forks=False)
        if is_locked is None:
            warn(f"{path.parent} is on a file system without locks. Start no other run in it.")
            return descriptor
        with suppress(FileNotFoundError):  # its last holder may have just removed it
            if is_locked and os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
        if not is_locked:
            return None


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. One that is made here and stays empty is removed."""
    place = folder.resolve()
    made = [path for path in (place, *place.parents) if not path.exists()]
    try:
        descriptor = None if place in _locked_folders else _acquire(place / _LOCK_FILE)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made or written to ({error.strerror}). Choose another."
        ) from error
    if descriptor is None:
        raise InputError(
            f"{folder}: another run is training in it. Wait for that run, stop it, or choose "
            "another --work-dir."
        )
    _locked_folders.add(place)
    try:
        yield
    finally:
        _locked_folders.remove(place)
        with suppress(OSError):
            (place / _LOCK_FILE).unlink()
            for path in made:
                path.rmdir()
        os.close(descriptor)
