"""Keeps a frozen backbone's features, so that each image is computed once."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from .._console import warn
from ..errors import InputError
from ..io import atomic_file


def tensor_digest(*tensors: Tensor) -> str:
    hashed = hashlib.blake2b(digest_size=16)
    for tensor in tensors:
        hashed.update(str(tensor.shape).encode())
        hashed.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return hashed.hexdigest()


def _checksum(key: str, features: Tensor) -> Tensor:
    return torch.tensor(list(f"{key} {features.dtype} {tensor_digest(features)}".encode())).byte()


class _Folder:
    """Entries that outlast the run."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self, key: str) -> bytes:
        return (self._path / f"{key}.safetensors").read_bytes()

    def write(self, key: str, entry: bytes) -> None:
        with atomic_file(self._path / f"{key}.safetensors") as file:
            file.write(entry)


class _NamelessFile:
    """Entries that the system frees when the process ends, even by a kill."""

    def __init__(self) -> None:
        self._file: Any = None  # made for the first entry
        self._places: dict[str, tuple[int, int]] = {}  # the size and the offset

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def read(self, key: str) -> bytes:
        size, offset = self._places[key]
        self._file.seek(offset)
        return self._file.read(size)

    def write(self, key: str, entry: bytes) -> None:
        self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        offset = self._file.seek(0, os.SEEK_END)
        if self._file.write(entry) < len(entry):
            raise OSError(f"{tempfile.gettempdir()} has no room")
        self._places[key] = len(entry), offset


class FeatureStore:
    """In memory up to ``megabytes``, and beyond that on disk. What is damaged is computed again.

    Args:
        folder: Gets every entry, for later runs too. Without it the disk's entries are temporary.
    """

    def __init__(self, megabytes: int, folder: Path | None = None) -> None:
        self._room, self._memory = megabytes << 20, dict[str, Tensor]()
        self._disk = _Folder(folder) if folder else _NamelessFile()
        self._is_lasting, self._is_full = folder is not None, False

    def _read(self, key: str) -> Tensor | None:
        with suppress(OSError, SafetensorError, KeyError):
            entry = load(self._disk.read(key))
            if torch.equal(entry["checksum"], _checksum(key, entry["features"])):
                return entry["features"].clone()  # aligned, as computed ones are
        return None

    def _write(self, key: str, features: Tensor) -> None:
        try:
            self._disk.write(key, save(dict(features=features, checksum=_checksum(key, features))))
        except (OSError, InputError) as error:
            self._is_full = True
            warn(
                f"No more features can be stored ({error.__cause__ or error}), so the rest are "
                "computed at every step, which is slow. Give model.cache_dir a folder with room."
            )

    def get(self, key: str, compute: Callable[[], Tensor]) -> Tensor:
        if key in self._memory:
            return self._memory[key]
        stored = self._read(key)
        features = compute().contiguous() if stored is None else stored
        if features.nbytes <= self._room:
            self._memory[key], self._room = features, self._room - features.nbytes
        if stored is None and not self._is_full and (self._is_lasting or key not in self._memory):
            self._write(key, features)
        return features
