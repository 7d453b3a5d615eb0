"""Keeps a frozen backbone's features, so that each image is computed once."""

import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from ..io import atomic_path


def tensor_digest(*tensors: Tensor) -> str:
    hashed = hashlib.blake2b(digest_size=16)
    for tensor in tensors:
        hashed.update(str(tensor.shape).encode())
        hashed.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return hashed.hexdigest()


class FeatureStore:
    """In memory up to ``megabytes``, and beyond that in files.

    Args:
        folder: Gets every entry, for later runs too. Without it the files are temporary.
    """

    def __init__(self, megabytes: int, folder: Path | None = None) -> None:
        self._room, self._memory = megabytes << 20, dict[str, Tensor]()
        self._is_lasting = folder is not None
        self._temporary = (
            None if folder else tempfile.TemporaryDirectory(prefix="dau-seg-features-")
        )
        self._folder = folder or Path(self._temporary.name)  # type: ignore[union-attr]

    def get(self, key: str, compute: Callable[[], Tensor]) -> Tensor:
        if key in self._memory:
            return self._memory[key]
        path = self._folder / f"{key}.safetensors"
        is_filed = path.is_file()
        features = load_file(path)["features"].clone() if is_filed else compute().contiguous()
        if features.nbytes <= self._room:
            self._memory[key], self._room = features, self._room - features.nbytes
        if not is_filed and (self._is_lasting or key not in self._memory):
            with atomic_path(path) as partial:
                save_file(dict(features=features), partial)
        return features
