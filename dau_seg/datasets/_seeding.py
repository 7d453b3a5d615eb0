"""Augmentation that depends on the seed and the step, and not on the loader's workers."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
import torch
from mmengine.dataset import InfiniteSampler
from mmseg.registry import DATA_SAMPLERS


def get_generators() -> dict[str, Any]:
    """The state of the host's three global generators, as tensors and plain data."""
    (version, python, gauss), (_, keys, *rest) = random.getstate(), np.random.get_state()
    return dict(
        python=[version, torch.from_numpy(np.array(python, np.int64)), gauss],
        numpy=[torch.from_numpy(np.asarray(keys).astype(np.int64)), *rest],
        torch=torch.get_rng_state(),
    )


def set_generators(state: dict[str, Any]) -> None:
    (version, python, gauss), (keys, *rest) = state["python"], state["numpy"]
    random.setstate((version, tuple(python.tolist()), gauss))
    np.random.set_state(("MT19937", keys.numpy().astype(np.uint32), rest[0], rest[1], rest[2]))
    torch.set_rng_state(state["torch"])


@contextmanager
def generators_kept() -> Iterator[None]:
    state = get_generators()
    try:
        yield
    finally:
        set_generators(state)


def seed_generators(*place: object) -> None:
    seed = int.from_bytes(hashlib.blake2s(repr(place).encode(), digest_size=4).digest(), "little")
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)


class _Index(int):
    place: tuple[object, ...]


@contextmanager
def seeded_by(index: int) -> Iterator[None]:
    """Within, the global generators follow the place that ``SeededSampler`` gave the index."""
    if not isinstance(index, _Index):
        yield
        return
    with generators_kept():
        seed_generators(*index.place)
        yield


@DATA_SAMPLERS.register_module()
class SeededSampler(InfiniteSampler):
    """``InfiniteSampler``, whose indices also seed the augmentation in dau-seg's datasets."""

    _start = 0

    def skip(self, num_samples: int) -> None:
        super().skip(num_samples)
        self._start = num_samples

    def __iter__(self) -> Iterator[int]:
        for position, number in zip(count(self._start), super().__iter__()):
            index, self._start = _Index(number), position + 1
            index.place = "sample", self.seed, self.rank, position
            yield index
