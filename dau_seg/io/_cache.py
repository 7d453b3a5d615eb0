"""Inspecting many files in parallel, with the results cached outside the user's folder."""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import __version__
from .._console import track
from ..errors import InputError
from ._faults import Fault
from ._writing import write_text

Facts = dict[str, Any]
_REVISION = 4  # of what the facts hold and how files are read


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dau-seg"


def _stamp(item: Any) -> str:
    parts: list[Any] = []
    for part in item if isinstance(item, tuple) else (item,):
        if isinstance(part, Path):
            with suppress(OSError):
                parts += (state := part.stat()).st_size, state.st_mtime_ns, state.st_ctime_ns
        parts += [_stamp(part)] if isinstance(part, tuple) else []
        parts += [str(part)] if isinstance(part, Path | str | int) else []
    return digest(parts)


def cached_facts(
    items: Sequence[Any], inspect: Callable[[Any], Facts], key: object, label: str, threads: int = 8
) -> list[Facts]:
    """Inspect each path or tuple of paths, or recall the outcome if the files have not changed.

    An ``InputError`` becomes a ``Fault`` under the key ``fault``, and is not cached.
    """
    cache_path = cache_folder() / f"{digest((__version__, _REVISION, label, key))}.txt"
    known: dict[str, Facts] = {}
    with suppress(OSError, ValueError):  # a damaged cache is made again
        checksum, text = cache_path.read_text().split("\n", 1)
        known = json.loads(text) if checksum == digest(text) else {}

    def attempt(item: Any) -> Facts:
        try:
            return inspect(item)
        except InputError as error:
            return {"fault": Fault.of(error)}

    stamps = list(map(_stamp, items))
    new = {stamp: item for stamp, item in zip(stamps, items, strict=True) if stamp not in known}
    if new:
        pool = ThreadPoolExecutor(min(threads, os.cpu_count() or 1))
        try:
            known |= zip(new, track(pool.map(attempt, new.values()), label, len(new)), strict=True)
        finally:
            pool.shutdown(cancel_futures=True)
        with suppress(InputError):  # without a cache the check is only slower
            kept = {stamp: known[stamp] for stamp in stamps if "fault" not in known[stamp]}
            text = json.dumps(kept)
            write_text(cache_path, f"{digest(text)}\n{text}")
    return [known[stamp] for stamp in stamps]
