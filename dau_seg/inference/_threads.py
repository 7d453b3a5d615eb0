"""Decoding and writing in threads, while the network runs."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def _pool(most: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(most, os.cpu_count() or 1))


def read_ahead(
    read: Callable[[Item], Result], items: Iterable[Item], threads: int, depth: Callable[[], int]
) -> Iterator[tuple[Item, Result]]:
    """In their order. ``depth()`` says how many may be read before they are needed."""
    if not threads:
        yield from ((item, read(item)) for item in items)
        return
    waiting: deque[tuple[Item, Future[Result]]] = deque()
    with _pool(threads) as pool:
        for item in items:
            waiting.append((item, pool.submit(read, item)))
            while len(waiting) > depth():
                yield waiting[0][0], waiting.popleft()[1].result()
        yield from ((item, future.result()) for item, future in waiting)


@contextmanager
def in_background(threads: int) -> Iterator[Callable[[Callable[[], Any]], None]]:
    """Gives a function that starts a task. It waits while all threads are busy, and raises."""
    if not threads:
        yield lambda task: task()
        return
    running: deque[Future[Any]] = deque()

    def start(task: Callable[[], Any]) -> None:
        if len(running) >= threads:
            running.popleft().result()
        running.append(pool.submit(task))

    with _pool(threads) as pool:
        yield start
        for future in running:
            future.result()
