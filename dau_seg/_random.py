"""The global random generators of Python, NumPy and torch."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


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
