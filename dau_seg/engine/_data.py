"""Building a config's datasets, and feeding them so that a resumed run repeats the unbroken one."""

import hashlib
import random
import signal
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from mmengine.config import Config
from mmengine.dataset import InfiniteSampler
from mmengine.registry import DefaultScope
from mmseg.registry import DATASETS
from torch.utils.data import Dataset

from .._entries import as_list
from ..errors import InputError
from ._config import blame


def build_dataset(cfg: Config, loader: str) -> Any:
    if not cfg.get(loader):
        raise InputError(f"{cfg.filename}: has no {loader}. Add one.")
    with blame(f"{cfg.filename}: {loader}.dataset"), DefaultScope.overwrite_default_scope("mmseg"):
        try:
            return DATASETS.build(cfg[loader].dataset)
        except OSError as error:
            raise InputError(f"{loader}.dataset: {error}. Check --data-root.") from error


def set_num_classes(model: Any, count: int) -> None:
    """Fill in each ``num_classes=None``, and refuse any other number than the data's."""
    for key in "", "decode_head", "auxiliary_head":
        for head in as_list(model.get(key) if key else model):
            if head.get("num_classes", count) not in (None, count):
                name = ".".join(filter(None, ("model", key, "num_classes")))
                raise InputError(
                    f"{name} is {head['num_classes']}, but there are {count} classes. "
                    "Set it to None to follow the data."
                )
            if "num_classes" in head:
                head.update(num_classes=count)


def derive_seed(*place: object) -> int:
    """A 32-bit seed that depends only on a place in the run, and not on what ran before it."""
    return int.from_bytes(hashlib.blake2s(repr(place).encode(), digest_size=4).digest(), "little")


def seed_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)


class SeededSampler(InfiniteSampler):
    """Yields each index with the seed for its augmentation, from any point of the run."""

    start = 0

    def __iter__(self) -> Iterator[tuple[int, int]]:
        for position, index in islice(enumerate(self._indices_of_rank()), self.start, None):
            yield index, derive_seed("sample", self.seed, self.rank, position)


class SeededDataset(Dataset):
    def __init__(self, dataset: Any) -> None:
        self.dataset, self.metainfo = dataset, dataset.metainfo

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, key: tuple[int, int]) -> Any:
        index, seed = key
        seed_generators(seed)
        return self.dataset[index]


def leave_signals_to_parent(worker: int) -> None:
    """A worker that died of Ctrl-C would crash the step that the parent is finishing."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
