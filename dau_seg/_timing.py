"""Timing several contenders side by side."""

import statistics
import time
import timeit
from collections.abc import Callable, Mapping
from typing import TypeVar

Name = TypeVar("Name")


def seconds_of(step: Callable[[], object]) -> float:
    return timeit.timeit(step, number=1)


def median_seconds(
    steps: Mapping[Name, Callable[[], object]], rounds: int, seconds: float = 0.0
) -> dict[Name, float]:
    """They take turns, so that they meet the same load: once to warm up, and then for at least
    so many ``rounds`` and ``seconds``."""
    for step in steps.values():
        step()
    times, deadline = list[list[float]](), time.perf_counter() + seconds
    while len(times) < rounds or time.perf_counter() < deadline:
        times.append([seconds_of(step) for step in steps.values()])
    return dict(zip(steps, map(statistics.median, zip(*times, strict=True)), strict=True))
