"""Lists beside a dataset that state its splits."""

import posixpath
import re
from collections import defaultdict
from pathlib import Path

from ...errors import brief
from ...io import SUFFIXES, composed, data_error, read_lines
from .._pairs import Pair
from ._layout import UNSPLIT, Layout, Tree, split_in, words

_TEXTS = ".txt", ".csv", ".tsv", ".lst", ".list"
_LISTED_WORDS = {"list", "ids", "id", "set", "split", "files", "images", "names", "data"}


def _is_split_list(path: Path) -> bool:
    return bool(split_in((path.stem,))) and len(set(words(path.stem)) - _LISTED_WORDS) == 1


def _key(written: str) -> str:
    name = composed(written.strip("\"' ")).replace("\\", "/")
    start, suffix = posixpath.splitext(name)
    return start if suffix.lower() in SUFFIXES else name


def _listed(tree: Tree, path: Path, pairs: list[Pair]) -> list[int] | None:
    """The pairs that the list names; None if it is about something else."""
    known = defaultdict(set)
    for index, pair in enumerate(pairs):
        parts = _key(tree.name(pair.image)).split("/")
        for key in pair.name, *("/".join(parts[cut:]) for cut in range(len(parts))):
            known[key].add(index)

    def named(line: str) -> set[int]:
        cells = [line, *re.split(r"[,;\t]", line)[:3], *line.split()[:1], *line.split()]
        for parts in (_key(cell).split("/") for cell in cells):
            for key in ("/".join(parts[cut:]) for cut in range(len(parts))):
                if len(known.get(key, ())) == 1:
                    return known[key]
        return set()

    found = [(line, named(line)) for _, line in read_lines(path)]
    missing = [line for line, matches in found[1:] if not matches]  # the first may be a header
    if sum(bool(matches) for _, matches in found) <= len(missing):
        return None
    missing += [line for line, matches in found[:1] if not matches and re.search(r"\d", line)]
    if missing:
        raise data_error(
            "no_image",
            path,
            f"lists {brief(missing, 3)}, which are not there, or not once. Correct it.",
        )
    return sorted({index for _, matches in found for index in matches})


def use_split_lists(tree: Tree, layout: Layout) -> None:
    """For a folder whose images lie in no splits, or all in one."""
    whole = [split for split in layout.splits if split != "test"]
    lists = defaultdict(list)
    for path in tree.with_suffix(*_TEXTS):
        if _is_split_list(path) and path not in layout.read_files:
            lists[split_in((path.stem,))].append(path)
    if whole not in ([UNSPLIT], ["train"]) or any(len(paths) > 1 for paths in lists.values()):
        return
    pairs, faults, chosen = layout.splits[whole[0]], layout.faults[whole[0]], {}
    for split, (path,) in lists.items():
        if split not in layout.splits.keys() - set(whole) and (
            listed := _listed(tree, path, pairs)
        ):
            chosen[split] = listed
            layout.read_files.add(path)
    if not chosen:
        return
    rest = sorted(set(range(len(pairs))).difference(*chosen.values()))
    if "train" not in chosen:
        chosen["train"], rest = rest, []
    del layout.splits[whole[0]]
    layout.inferred["split_lists"] = True
    for split, indices in chosen.items():
        layout.splits[split], layout.faults[split] = [pairs[index] for index in indices], faults
    used = brief(tree.name(lists[split][0]) for split in chosen if lists[split])
    left_out = f" {len(rest)} images are in none, and are left out." if rest else ""
    for pair in (pairs[index] for index in rest):
        layout.passed_over |= dict.fromkeys((pair.image, pair.mask), "are in no split's list")
    layout.notes.append(f"The splits follow {used}.{left_out}")
