"""Augmentation that depends on the seed and the step, and not on the loader's workers."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, Protocol, runtime_checkable

import torch
from mmengine.dataset import InfiniteSampler
from mmseg.registry import DATA_SAMPLERS

from .._random import generators_kept, seed_generators
from ..errors import InputError


@runtime_checkable
class HasMasks(Protocol):
    def classes_in(self, index: int) -> list[int]: ...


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
    """``InfiniteSampler``, whose indices also seed the augmentation in dau-seg's datasets.

    Args:
        balance: Draws an image in proportion to ``n ** -balance``, where ``n`` images show its
            rarest class. It reads every mask once at the start.
    """

    _start = 0

    def __init__(
        self, dataset: Any, shuffle: bool = True, seed: int | None = None, balance: float = 0.0
    ) -> None:
        if balance and not (shuffle and isinstance(dataset, HasMasks)):
            raise InputError(
                "SeededSampler's balance needs shuffle=True, and one of dau-seg's segmentation "
                "datasets without a wrapper. Remove it."
            )
        self.balance = balance
        super().__init__(dataset, shuffle, seed)

    def _repeats(self) -> torch.Tensor:
        """How often each image comes in one pass, on average."""
        dataset: Any = self.dataset
        shown = [dataset.classes_in(index) for index in range(self.size)]
        images = Counter(label for labels in shown for label in labels)
        rarest = [min(map(images.__getitem__, labels), default=self.size) for labels in shown]
        weights = torch.tensor(rarest, dtype=torch.float64) ** -self.balance
        return weights / weights.mean()

    def _infinite_indices(self) -> Iterator[int]:
        if not self.balance:
            yield from super()._infinite_indices()
            return
        repeats, generator = self._repeats(), torch.Generator().manual_seed(self.seed)
        due = torch.rand(self.size, generator=generator, dtype=torch.float64)
        while True:  # fractions carry over, so that no image is missed by chance
            due += repeats
            indices = torch.arange(self.size).repeat_interleave(due.long())
            due %= 1
            yield from indices[torch.randperm(len(indices), generator=generator)].tolist()

    def skip(self, num_samples: int) -> None:
        super().skip(num_samples)
        self._start = num_samples

    def __iter__(self) -> Iterator[int]:
        for position, number in zip(count(self._start), super().__iter__()):
            index, self._start = _Index(number), position + 1
            index.place = "sample", self.seed, self.rank, position
            yield index
