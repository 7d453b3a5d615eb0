"""Datasets with one label an image."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.dataset import Compose
from mmseg.registry import DATASETS
from torch.utils.data import Dataset

from .._console import track
from ..errors import brief
from ..io import data_error, is_litter, list_images, read_image
from ._pair_dataset import not_found
from ._sampler import seeded_by

_LAYOUT = "  train/CLASS/NAME.jpg\n  val/CLASS/NAME.jpg   (or test/CLASS/NAME.jpg)"
_CIFAR_LAYOUT = f"""{_LAYOUT}
or data_batch_1.bin to data_batch_5.bin and test_batch.bin, which are in
cifar-10-binary.tar.gz from https://www.cs.toronto.edu/~kriz/cifar.html"""
_CIFAR_CLASSES = "airplane automobile bird cat deer dog frog horse ship truck"
_CIFAR_RECORD_BYTES = 1 + 3 * 32 * 32


def _class_names(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if path.is_dir() and not is_litter(path))


@DATASETS.register_module()
class ClassFolderDataset(Dataset):
    """``SPLIT/CLASS/NAME.jpg``. The split ``val`` is ``test/`` where there is no ``val/``."""

    _layout = _LAYOUT

    def __init__(
        self, data_root: str, split: str, *, pipeline: Sequence[dict | Callable] = ()
    ) -> None:
        self.root, self.split, self.pipeline = Path(data_root), str(split), Compose(pipeline)
        self.paths: list[Path] = []
        self.labels: list[int] = []
        self.metainfo = dict(classes=tuple(self._find()))
        if not self.labels:
            raise data_error(
                "empty_split", self.root, f"the split {split!r} is empty. Expected:\n{self._layout}"
            )

    def _find(self) -> list[str]:
        """List the split, and return the class names."""
        folder = self.root / self.split
        if self.split == "val" and not folder.is_dir() and (self.root / "test").is_dir():
            folder = self.root / "test"
        if not folder.is_dir():
            raise not_found(folder, self._layout)
        present = _class_names(folder)
        classes = _class_names(self.root / "train") if (self.root / "train").is_dir() else present
        if unknown := set(present) - set(classes):
            raise data_error(
                "unknown_class",
                folder,
                f"has the class {brief(sorted(unknown))}, which train/ lacks. "
                "Give the folders the same names in every split.",
            )
        for name in present:
            paths = list_images(folder / name)
            self.paths += paths
            self.labels += [classes.index(name)] * len(paths)
        return classes

    def fingerprint(self) -> str:
        listing = [(p.parent.name, p.name, p.stat().st_size) for p in self.paths]
        return f"{zlib.crc32(ascii(listing).encode()):08x}"

    def __len__(self) -> int:
        return len(self.labels)

    def _image(self, index: int) -> np.ndarray:
        return read_image(self.paths[index])

    def __getitem__(self, index: int) -> Any:
        with seeded_by(index):
            return self.pipeline(dict(decoded=(self._image(index),), label=self.labels[index]))


@DATASETS.register_module()
class CIFAR10Dataset(ClassFolderDataset):
    """CIFAR-10 (Krizhevsky) from class folders or the binary batches, held in memory."""

    _layout = _CIFAR_LAYOUT

    def _find(self) -> list[str]:
        for folder in self.root, self.root / "cifar-10-batches-bin":
            if (folder / "test_batch.bin").is_file():
                self._read_batches(folder)
                return _CIFAR_CLASSES.split()
        classes = super()._find()
        self._images = np.empty((len(self.paths), 32, 32, 3), np.uint8)
        for index, path in enumerate(track(self.paths, f"reading {self.split}", len(self.paths))):
            image = read_image(path)
            if image.shape != (32, 32, 3):
                raise data_error(
                    "size_mismatch", path, "is not 32x32, as CIFAR-10 is. Resize or remove it."
                )
            self._images[index] = image
        return classes

    def _read_batches(self, folder: Path) -> None:
        if self.split not in ("train", "val", "test"):
            raise data_error(
                "unknown_split", folder, f"has no split {self.split!r}. Use train or test."
            )
        names = (
            [f"data_batch_{n}" for n in range(1, 6)] if self.split == "train" else ["test_batch"]
        )
        batches = []
        for path in (folder / f"{name}.bin" for name in names):
            if not path.is_file():
                raise not_found(path, self._layout)
            raw = np.fromfile(path, np.uint8)
            if len(raw) % _CIFAR_RECORD_BYTES or (raw[::_CIFAR_RECORD_BYTES] > 9).any():
                raise data_error(
                    "damaged_file", path, "is cut off, or is no CIFAR-10 batch. Unpack it again."
                )
            batches.append(raw.reshape(-1, _CIFAR_RECORD_BYTES))
        records = np.concatenate(batches)
        self.labels = records[:, 0].tolist()
        self._images = records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1).copy()

    def fingerprint(self) -> str:
        return f"{zlib.crc32(bytes(self.labels), zlib.crc32(self._images.data)):08x}"

    def _image(self, index: int) -> np.ndarray:
        return self._images[index]
