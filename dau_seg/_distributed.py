"""Work that the first process does for all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

from mmengine.dist import get_world_size, is_main_process
from torch import distributed

from .errors import InputError

Result = TypeVar("Result")


@contextmanager
def _patient_group() -> Iterator[Any]:
    """The run's own group gives up after ``dist_cfg.timeout``, which is meant for a step."""
    group = distributed.new_group(backend="gloo", timeout=timedelta(days=7))
    yield group
    distributed.destroy_process_group(group)


def on_first_rank(work: Callable[[], Result]) -> Result:
    """Every rank gets its result or its ``InputError``, however long it takes."""
    if get_world_size() == 1:
        return work()
    outcome: list[Any] = [None]
    with _patient_group() as group:
        try:
            outcome[0] = work() if is_main_process() else None
        except InputError as error:
            outcome[0] = error
        distributed.broadcast_object_list(outcome, 0, group)
    if isinstance(outcome[0], InputError):
        raise outcome[0]
    return outcome[0]


def on_every_rank(work: Callable[[], Result]) -> Result:
    """Each rank then waits for the slowest, however long that takes."""
    if get_world_size() == 1:
        return work()
    with _patient_group() as group:
        result = work()
        distributed.barrier(group)
    return result


def first_rank_first(work: Callable[[], Result]) -> Result:
    """The others then find what it has cached."""
    results: list[Result] = []
    on_first_rank(lambda: results.append(work()))
    return on_every_rank(lambda: results[0] if results else work())
