"""A frozen backbone's features, kept from step to step."""

import os
import tempfile
import weakref
from collections.abc import Callable
from typing import Any

from safetensors.torch import load, save
from torch import Tensor

from .._console import warn
from ..errors import InputError
from ..io import DiskCache


class _NamelessFile:
    """Like a ``DiskCache``, but the system frees it when the process ends, even by a kill."""

    def __init__(self) -> None:
        self._file: Any = None  # made for the first entry
        self._places: dict[str, tuple[int, int]] = {}  # the size and the offset

    def read(self, name: str) -> bytes | None:
        if name not in self._places:
            return None
        size, offset = self._places[name]
        self._file.seek(offset)
        return self._file.read(size)

    def write(self, name: str, content: bytes) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(0, os.SEEK_END)
        if self._file.write(content) < len(content):
            raise OSError(f"{tempfile.gettempdir()} has no room")
        self._places[name] = len(content), offset


class FeatureStore:
    """In memory up to ``megabytes``, and beyond that on disk. A ``cache`` gets every entry."""

    def __init__(self, megabytes: int, cache: DiskCache | None = None) -> None:
        self._room, self._memory = megabytes << 20, dict[str, Tensor]()
        self._disk, self._is_lasting, self._is_full = cache or _NamelessFile(), bool(cache), False

    def _write(self, key: str, features: Tensor) -> None:
        try:
            self._disk.write(key, save(dict(features=features)))
        except (OSError, InputError) as error:
            self._is_full = True
            warn(
                f"No more features can be stored ({error.__cause__ or error}), so the rest are "
                "computed at every step, which is slow. Give model.cache_dir a folder with room."
            )

    def get(self, key: str, compute: Callable[[], Tensor]) -> Tensor:
        if key in self._memory:
            return self._memory[key]
        stored = self._disk.read(key)
        # A clone is aligned in memory, as computed features are.
        features = load(stored)["features"].clone() if stored else compute().contiguous()
        if features.nbytes <= self._room:
            self._memory[key], self._room = features, self._room - features.nbytes
        if not (stored or self._is_full) and (self._is_lasting or key not in self._memory):
            self._write(key, features)
        return features
