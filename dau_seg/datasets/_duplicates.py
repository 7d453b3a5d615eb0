"""Finds the images that two splits have in common."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ..io import Facts, cached_facts, digest
from ._same_picture import Decoded, is_augmented, is_copy, is_resaved
from .layouts import REVISION

# The root-mean-square difference of two thumbnails, in grey levels: by itself, and to look closer.
_NEAR_COPY, _CANDIDATE = 0.75, 12.0
_MAX_COMPARED = 3  # originals, for each image


def image_facts(image: np.ndarray) -> Facts:
    """What ``find_copies`` needs."""
    thumbnail = cv2.resize(image[..., 0], (16, 16), interpolation=cv2.INTER_AREA)
    return {
        "content": hashlib.blake2s(image.tobytes(), digest_size=12).hexdigest(),
        "thumbnail": thumbnail.tobytes().hex(),
        "contrast": int(image.max()) - int(image.min()),
    }


class Copy(NamedTuple):
    number: int  # among the other images
    original: int  # among the known ones
    is_exact: bool  # else it was saved or sized anew


def _thumbnails(images: Sequence[Facts]) -> np.ndarray:
    return np.array([np.frombuffer(bytes.fromhex(f["thumbnail"]), np.uint8) for f in images], float)


def _lookalikes(known: list[Facts], others: list[Facts], revision: int) -> list[list[int]]:
    """For each other image, the known ones with the nearest thumbnails."""
    old, new, found = _thumbnails(known), _thumbnails(others), []
    # Means of 4x4 blocks differ no more than their pixels, so a tree of them finds the candidates.
    coarse = [t.reshape(-1, 4, 4, 4, 4).mean((2, 4)).reshape(-1, 16) for t in (old, new)]
    limit, share = (_CANDIDATE, 1 / 4) if revision else (_NEAR_COPY, 1 / 20)
    gaps, nearest = KDTree(coarse[0]).query(coarse[1], 8, distance_upper_bound=4 * limit)
    for thumbnail, row_gaps, row in zip(new, gaps, nearest, strict=True):
        candidates = row[np.isfinite(row_gaps)]
        distances = ((old[candidates] - thumbnail) ** 2).mean(1) ** 0.5
        count = min(_MAX_COMPARED, (distances < min(limit, share * thumbnail.std())).sum())
        found.append(candidates[distances.argsort()[:count]].tolist())
    return found


def _judge(image: Decoded, namesakes: list[Decoded], near: list[Decoded], revision: int) -> Facts:
    """Which of the candidates the image copies, if any."""
    verdicts = [revision < 4 or is_augmented(namesake[0], image[0]) for namesake in namesakes]
    for index, original in enumerate(near):
        if revision >= 4:
            verdicts.append(is_copy(original, image, near[:index] + near[index + 1 :]))
        else:
            verdicts.append(not revision or is_resaved(original[0], image[0]))
    return dict(candidate=verdicts.index(True)) if any(verdicts) else {}


def find_copies(
    known: Sequence[Facts],
    others: Sequence[Facts],
    read_known: Callable[[int], Decoded],
    read_other: Callable[[int], Decoded],
    *,
    revision: int = REVISION,
) -> list[Copy]:
    """The other images that are among the known ones. Blank images copy nothing.

    Args:
        known, others: From ``image_facts``. Those with one ``photo`` may be augmented copies.
        revision: A stored run keeps its release's verdicts, and so its score: by thumbnails at 0,
            and up to 3 by grey pixels and names.
    """
    exact = {facts["content"]: n for n, facts in enumerate(known) if facts.get("contrast")}
    usable = {n: facts["content"] for n, facts in enumerate(others) if facts.get("contrast")}
    copies = [Copy(n, exact[content], True) for n, content in usable.items() if content in exact]
    originals, left = list(exact.values()), [n for n in usable if usable[n] not in exact]
    if not (originals and left):
        return copies
    by_photo, suspects = defaultdict(list), {}
    for original in (n for n in originals if known[n].get("photo")):
        by_photo[known[original]["photo"]].append(original)
    lookalikes = _lookalikes([known[n] for n in originals], [others[n] for n in left], revision)
    for number, near in zip(left, ([originals[i] for i in row] for row in lookalikes), strict=True):
        if (namesakes := by_photo[others[number].get("photo")]) or near:
            involved = others[number], *(known[n] for n in namesakes + near)
            stamp = digest(number, len(near), [(f["content"], f.get("checksum")) for f in involved])
            suspects[stamp] = number, namesakes, near

    def judge(stamp: str) -> Facts:
        number, namesakes, near = suspects[stamp]
        first, second = list(map(read_known, namesakes)), list(map(read_known, near))
        return _judge(read_other(number), first, second, revision)

    key = revision, known[originals[0]]["content"], usable[left[0]]
    verdicts = cached_facts(list(suspects), judge, key, "looking for copies")
    for (number, namesakes, near), verdict in zip(suspects.values(), verdicts, strict=True):
        if "candidate" in verdict:
            copies.append(Copy(number, (namesakes + near)[verdict["candidate"]], False))
    return sorted(copies)
