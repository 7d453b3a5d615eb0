"""Augmentation that depends on the seed and the step, and not on the loader's workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from mmengine.dataset import InfiniteSampler
from mmseg.registry import DATA_SAMPLERS

from .._random import generators_kept, seed_generators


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
