"""Finds the images that two splits have in common."""

import numpy as np
from scipy.spatial.distance import cdist

from .._entries import evenly
from ..datasets import Pair
from ..io import Facts

_NEAR_COPY = 0.75  # the root-mean-square difference of two thumbnails, in grey levels


def find_duplicates(
    first: list[tuple[Pair, Facts]], other: list[tuple[Pair, Facts]]
) -> tuple[list[str], list[str]]:
    """Images of ``other`` that ``first`` has too: pixel for pixel, and saved or sized anew."""
    first, other = ([(p, f) for p, f in files if f.get("contrast")] for files in (first, other))
    owners = {facts["content"]: pair.name for pair, facts in first}
    same = [f"{p.name} (as {owners[f['content']]})" for p, f in other if f["content"] in owners]
    other = evenly([(pair, facts) for pair, facts in other if facts["content"] not in owners], 2000)
    if not first or not other:
        return same, []
    known, new = (
        np.array([np.frombuffer(bytes.fromhex(f["thumbnail"]), np.uint8) for _, f in files], float)
        for files in (first, other)
    )
    near = []
    for (pair, _), thumbnail in zip(other, new, strict=True):
        distances = cdist(thumbnail[None], known)[0] / len(thumbnail) ** 0.5
        if distances.min() < min(_NEAR_COPY, thumbnail.std() / 20):
            near.append(f"{pair.name} (as {first[distances.argmin()][0].name})")
    return same, near
