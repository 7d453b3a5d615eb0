"""Images and masks in folders of their usual names, or side by side. Roboflow's export is one."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from ...errors import some
from ...io import Fault, data_error, option, stem
from .._pairs import Pair
from ._layout import UNSPLIT, Hints, Layout, Tree, split_in, split_named, words

_ROLES = {
    "masks": r"(mask|label|lbl|ann|anno|annot|annotation|gt|truth|groundtruth|seg|segmentation"
    r"|target|manual|trimap|segmap|labelid)s?",
    "images": r"(image|img|im|photo|picture|frame|input|raw|rgb|original|jpegimage)s?",
}
_VOC_FOLDERS = re.compile(r"Segmentation(Class|Object)\w*")  # the VOC layout reads these

Files = dict[str, Path]  # by subfolders and stem


class _Place(NamedTuple):
    role: str | None
    folder: str  # the one that gives the role, without its split
    split: str
    rest: tuple[str, ...]


def _role_of(name: str) -> str | None:
    found = (r for r, form in _ROLES.items() if any(re.fullmatch(form, w) for w in words(name)))
    return next(found, None)


def _only_split(part: str) -> bool:
    return bool(split_in((part,))) and len(set(words(part)) - {"set", "data"}) == 1


def _place(root: Path, parts: tuple[str, ...], hints: Hints) -> _Place:
    split = next(filter(None, (split_in((p,)) for p in parts if _only_split(p) or _role_of(p))), "")
    if hints.split in parts and not split_named(hints.split):
        split = hints.split  # one of the user's own
    for depth, part in enumerate(parts):
        usual = root.joinpath(*parts[:depth], split_in((part,)))
        if _only_split(part) and part.lower() != usual.name and usual.is_dir():
            split = part  # `train2` beside `train` is another split
    kept = [p for p in parts if not (_only_split(p) or p == split)]
    named = {role: getattr(hints, role) for role in _ROLES if getattr(hints, role)}
    for role, folder in sorted(named.items(), key=lambda item: -len(item[1])):
        for names in parts, kept:
            form = re.escape(folder.strip("/")).replace(r"\{split\}", "[^/]+")
            if match := re.search(rf"(^|/){form}(/|$)", "/".join(names)):
                rest = (match.string[: match.start()] + "/" + match.string[match.end() :]).split(
                    "/"
                )
                own = split or split_in(parts)
                return _Place(role, folder, own, tuple(p for p in rest if p in kept))
    roles = [(index, found) for index, part in enumerate(kept) if (found := _role_of(part))]
    if not roles:
        return _Place(None, "", split, tuple(kept))
    # `masks/frames_1` holds masks, and `segmentation data/images` images.
    index, role = (kept.index("masks"), "masks") if "masks" in kept else roles[-1]
    if role in named:
        return _Place("other", "", split, ())
    name = kept.pop(index)
    if split_in((name,)):
        name = "_".join(word for word in words(name) if not split_named(word))
    return _Place(role, name, split, tuple(kept))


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
        name[: len(name) - len(own)] + own.removeprefix(start).removesuffix(end): path
        for (name, path), own in zip(files.items(), stems, strict=True)
    }


def _suffixes(images: Files, masks: Files) -> Counter[str]:
    """What the masks' names add to their images'."""
    counts: Counter[str] = Counter()
    for name in masks:
        ends = (name[cut:] for cut in range(len(name), 0, -1) if name[:cut] in images)
        counts.update([e for e in ends if not e or re.match(r"(?!\d)[^/]*[^\W\d_]", e)][:1])
    return counts


def _match_names(images: Files, masks: Files, suffix: str | None) -> tuple[Files, Files, str]:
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
                f"an image has several masks, which end in {some(map(repr, usual))}. "
                f"Choose with {option('mask_suffix', max(usual))}.",
            )
        end = suffix if suffix is not None else usual[0] if usual else None
        if end is not None and counts[end]:
            own = {n: p for n, p in masks.items() if suffix is None or n.endswith(end)}
            if suffix == "":
                own = {name: path for name, path in own.items() if name in renamed}
            return renamed, {n.removesuffix(end): path for n, path in own.items()}, end
    flat = [
        {name.rpartition("/")[2]: path for name, path in own.items()} for own in (images, masks)
    ]
    if (len(flat[0]), len(flat[1])) == (len(images), len(masks)) and flat != [images, masks]:
        return _match_names(flat[0], flat[1], suffix)  # only the subfolders differ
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


def _is_mask_beside(path: Path, jpegs: set[Path], suffix: str | None) -> bool:
    if suffix:
        return stem(path).endswith(suffix)
    parts = re.split(r"[_\-. ]", stem(path))
    if len(parts) > 1 and "masks" in (_role_of(parts[-1]), _role_of(parts[0])):
        return path.suffix.lower() not in (".jpg", ".jpeg") or _role_of(parts[-1]) == "masks"
    return path.suffix.lower() == ".png" and path.with_suffix("") in jpegs


def _assign_roles(places: dict[Path, _Place], hints: Hints) -> dict[Path, _Place]:
    roles = {place.role for place in places.values()}
    if {"images", "masks"} <= roles:
        return places
    if "masks" in roles and None in roles:  # as `train` beside `trainannot`
        return {p: at._replace(role=at.role or "images") for p, at in places.items()}
    jpegs = {path.with_suffix("") for path in places if path.suffix.lower() in (".jpg", ".jpeg")}
    masks = {path for path in places if _is_mask_beside(path, jpegs, hints.mask_suffix)}
    folders = {path.parent for path in masks}
    return {
        path: at._replace(role="masks" if path in masks else "images", folder="")
        for path, at in places.items()
        if path.parent in folders
    }


def is_own_layout(root: Path) -> bool:
    """Then nothing else that lies in the folder can make it ambiguous."""
    return all((root / part).exists() for part in ("classes.txt", "images", "masks"))


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    for role in _ROLES:
        if (folder := getattr(hints, role)) and os.path.isabs(folder):
            hints = hints._replace(**{role: os.path.relpath(folder, tree.root)})
    if is_own_layout(tree.root) and not (hints.images or hints.masks):
        hints = hints._replace(images="images", masks="masks")
    folders = {path.parent: tuple(name.split("/")[:-1]) for name, path in tree.images.items()}
    known = {
        folder: _place(tree.root, parts, hints)
        for folder, parts in folders.items()
        if hints.masks or not any(map(_VOC_FOLDERS.fullmatch, parts))
    }
    places = {path: known[path.parent] for path in tree.images.values() if path.parent in known}
    for role in _ROLES:
        if getattr(hints, role) and not any(place.role == role for place in places.values()):
            raise data_error(
                "no_images",
                tree.root,
                f"holds no images in a folder {getattr(hints, role)!r}. Fill it, or "
                f"name another under the data root with {option(role, 'DIR')}.",
            )
    places = {p: at for p, at in _assign_roles(places, hints).items() if at.role in _ROLES}
    names = {role: {at.folder for at in places.values() if at.role == role} for role in _ROLES}
    if not all(names.values()):
        return None
    for role, found in names.items():
        if len(found) > 1:
            raise data_error(
                "ambiguous_layout",
                tree.root,
                f"the {role} could be those in {some(sorted(found))}. Choose with "
                f"{option(role, min(found))}.",
            )

    grouped = defaultdict(list)
    for path, at in places.items():
        grouped[at.split, at.role].append((at.rest, path))
    layout, ends = Layout("", class_files=tree.class_files()), set()
    for split in sorted({at.split for at in places.values()}):
        faults = layout.faults[split]
        images, masks = (by_name(grouped[split, role], faults) for role in ("images", "masks"))
        if images and masks:
            images, masks, end = _match_names(images, masks, hints.mask_suffix)
            ends.add(end)
        layout.splits[split] = pair_up(images, masks, faults)
    for split in "train", "val":  # an empty folder is a fault, and no reason to hold images out
        if (tree.root / "images" / split).is_dir():
            layout.splits.setdefault(split, [])
    image_folder, mask_folder = (found.pop() for found in (names["images"], names["masks"]))
    where = f"with masks in {mask_folder!r}" if mask_folder else "with their masks beside them"
    layout.description = "images" + f" in {image_folder!r}" * bool(image_folder) + f" {where}"
    layout.description += "".join(f", named NAME{end}" for end in sorted(ends) if end)
    if len(layout.splits) > 1 and not layout.splits.get(UNSPLIT, True):
        del layout.splits[UNSPLIT]
    return layout
