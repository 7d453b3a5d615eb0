"""The disk cache, and inspecting many files in parallel through it."""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from platformdirs import user_cache_path

from .. import __version__
from .._console import track
from ..errors import InputError
from ._faults import Fault
from ._writing import atomic_file

Facts = dict[str, Any]
_REVISION = 6  # of what the facts hold and how files are read
_CHECKSUM_LENGTH = 16


def digest(*parts: object, length: int = 16) -> str:
    """Of bytes, arrays, and the ``ascii`` of anything else. Runs store these, so it is fixed."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, torch.Tensor):
            part = part.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy()
        content = part.tobytes() if isinstance(part, np.ndarray) else part
        hashed.update(content if isinstance(content, bytes) else ascii(content).encode())
    return hashed.hexdigest()[:length]


def cache_folder() -> Path:
    return user_cache_path("dau-seg", appauthor=False)


class DiskCache:
    """A folder of entries. One that is damaged counts as absent.

    Args:
        kind: Names the folder, along with a digest of ``key``.
        key: All that the entries depend on, apart from their names.
        root: In place of the user's cache folder.
    """

    def __init__(self, kind: str, key: object, root: str | Path | None = None) -> None:
        root = Path(root).expanduser().absolute() if root else cache_folder()
        self.folder = root / f"{kind}-{digest(key)}"

    def read(self, name: str) -> bytes | None:
        with suppress(OSError):
            stored = (self.folder / name).read_bytes()
            content, checksum = stored[:-_CHECKSUM_LENGTH], stored[-_CHECKSUM_LENGTH:]
            if checksum == digest(name, content).encode():
                return content
        return None

    def write(self, name: str, content: bytes) -> None:
        with atomic_file(self.folder / name) as file:
            file.write(content + digest(name, content).encode())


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
    items: Sequence[Any], inspect: Callable[[Any], Facts], key: object, label: str
) -> list[Facts]:
    """Inspect each path or tuple of paths, or recall the outcome if the files have not changed.

    An ``InputError`` becomes a ``Fault`` under the key ``fault``, and is not cached.
    """
    cache, name = DiskCache("facts", (__version__, _REVISION)), f"{digest(label, key)}.json"
    known: dict[str, Facts] = json.loads(cache.read(name) or "{}")

    def attempt(item: Any) -> Facts:
        try:
            return inspect(item)
        except InputError as error:
            return {"fault": Fault.of(error)}

    stamps = list(map(_stamp, items))
    new = {stamp: item for stamp, item in zip(stamps, items, strict=True) if stamp not in known}
    if new:
        pool = ThreadPoolExecutor(min(8, os.cpu_count() or 1))
        try:
            known |= zip(new, track(pool.map(attempt, new.values()), label, len(new)), strict=True)
        finally:
            pool.shutdown(cancel_futures=True)
        with suppress(InputError):  # without a cache the check is only slower
            kept = {stamp: known[stamp] for stamp in stamps if "fault" not in known[stamp]}
            cache.write(name, json.dumps(kept).encode())
    return [known[stamp] for stamp in stamps]
