"""The exception for errors that the user can correct."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_DISK_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS


class InputError(ValueError):
    """An error in a file, config or argument. The message names it, the cause and the remedy."""


def is_disk_fault(error: OSError) -> bool:
    return error.errno in _DISK_FAULTS


@contextmanager
def disk_faults_explained() -> Iterator[None]:
    """For the files that libraries write themselves, such as logs and pictures."""
    try:
        yield
    except OSError as error:
        if not is_disk_fault(error):
            raise
        raise InputError(f"{error}. Free some space, or use another folder.") from error


def brief(items: Iterable[object], most: int = 8) -> str:
    """The first few items and a count of the rest, for a message."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
