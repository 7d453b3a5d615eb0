"""Pairing images with masks by their names."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import takewhile
from pathlib import Path

from ...errors import brief
from ...io import Fault, data_error, option, stem
from .._pairs import Pair

Files = dict[str, Path]  # by subfolders and stem


def by_name(files: Iterable[tuple[tuple[str, ...], Path]], faults: list[Fault]) -> Files:
    found: Files = {}
    for rest, path in files:
        first = found.setdefault("/".join((*rest, stem(path))), path)
        if first != path:
            faults.append(
                Fault(
                    "same_stem", path, f"has the same stem as {first.name}. Rename or remove one."
                )
            )
    return found


def _common_start(names: list[str]) -> str:
    columns = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in columns)


def _without_ends(files: Files) -> Files:
    """Without the words that all names start or end with, such as ``image_`` or ``_training``."""
    stems = [name.rpartition("/")[2] for name in files]
    start = re.match(r"\D*", _common_start(stems))[0]  # type: ignore[index]
    common = _common_start([name[len(start) :][::-1] for name in stems])[::-1]
    end = match[0] if (match := re.search(r"[_\-. ].*", common)) else ""
    return {
        name[: len(name) - len(stem)] + stem.removeprefix(start).removesuffix(end): path
        for (name, path), stem in zip(files.items(), stems, strict=True)
    }


def _suffixes(images: Files, masks: Files) -> Counter[str]:
    """What the masks' names add to their images'."""
    counts: Counter[str] = Counter()
    for name in masks:
        ends = (name[cut:] for cut in range(len(name), 0, -1) if name[:cut] in images)
        counts.update([e for e in ends if not e or re.match(r"(?!\d)[^/]*[^\W\d_]", e)][:1])
    return counts


def match_names(images: Files, masks: Files, suffix: str | None) -> tuple[Files, Files, str]:
    """Both under names that agree, and the masks' suffix."""
    bare = {re.sub(r"[_\-. ][^_\-. /]+$", "", name): path for name, path in images.items()}
    for renamed in images, bare if len(bare) == len(images) else {}:
        counts = _suffixes(renamed, masks)
        usual = [end for end, count in counts.most_common() if 2 * count > max(counts.values())]
        if suffix is None and len(usual) > 1:
            folder = next(iter(masks.values())).parent
            raise data_error(
                "ambiguous_layout",
                folder,
                f"an image has several masks, which end in {brief(map(repr, usual))}. "
                f"Choose with {option('mask_suffix', max(usual))} or, if each is a class, merge "
                f"them with {option('several_masks', 'classes')}.",
            )
        end = suffix if suffix is not None else usual[0] if usual else None
        if end is not None and counts[end]:
            suffixed = {n: p for n, p in masks.items() if suffix is None or n.endswith(end)}
            if suffix == "":
                suffixed = {name: path for name, path in suffixed.items() if name in renamed}
            return renamed, {n.removesuffix(end): path for n, path in suffixed.items()}, end
    flat = [
        {name.rpartition("/")[2]: path for name, path in files.items()} for files in (images, masks)
    ]
    if (len(flat[0]), len(flat[1])) == (len(images), len(masks)) and flat != [images, masks]:
        return match_names(flat[0], flat[1], suffix)  # only the subfolders differ
    short = _without_ends(images), _without_ends(masks)
    is_match = len(images) > 1 and short[0].keys() == short[1].keys()
    return (*short, "") if is_match and suffix is None else (images, masks, "")


def pair_up(
    images: Mapping[str, Path], masks: Mapping[str, Path], faults: list[Fault]
) -> list[Pair]:
    text = "has no {} of the same stem. Add one, or remove this file."
    faults += [
        Fault("no_mask", p, text.format("mask")) for n, p in images.items() if n not in masks
    ]
    faults += [
        Fault("no_image", p, text.format("image")) for n, p in masks.items() if n not in images
    ]
    return [Pair(name, images[name], masks[name]) for name in sorted(images) if name in masks]
