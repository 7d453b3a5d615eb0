"""Images and masks in folders of their usual names, or side by side. Roboflow's export is one."""

import math
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, brief
from ...io import Classes, Fault, background_of, data_error, option, stem, with_background
from ._labelme import add_outlined_images
from ._layout import FIGURE, UNSPLIT, Hints, Layout, Tree, split_in, split_named, words
from ._pairing import Files, by_name, match_names, pair_up
from ._several_masks import SeveralMasks, group_masks, look_like_parts

_ROLES = {
    "masks": r"(mask|label|lbl|ann|anno|annot|annotation|gt|truth|groundtruth|seg|segmentation"
    r"|target|manual|trimap|segmap|labelid)s?",
    "images": r"(image|img|im|photo|picture|frame|input|raw|rgb|original|jpegimage)s?",
}
_VOC_FOLDERS = re.compile(r"Segmentation(Class|Object)\w*")  # the VOC layout reads these
_MAX_TRIED = 6
_PHOTO_SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".bmp",
    ".tif",
    ".tiff",
    ".webp",
)  # beside which a PNG is the mask


class _Place(NamedTuple):
    role: str | None
    folder: str  # the one that gives the role, without its split
    split: str
    rest: tuple[str, ...]


def _role_of(name: str) -> str | None:
    found = (r for r, form in _ROLES.items() if any(re.fullmatch(form, w) for w in words(name)))
    return next(found, None)


def names_masks(folder: str) -> bool:
    return _role_of(folder) == "masks"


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
                named_split = split or split_in(parts)
                return _Place(role, folder, named_split, tuple(p for p in rest if p in kept))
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
    jpegs = {path.with_suffix("") for path in places if path.suffix.lower() in _PHOTO_SUFFIXES}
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


def _merged(files: dict[str, tuple[Files, Files]], hints: Hints, layout: Layout) -> bool:
    """Pair each image with several masks, if that is what they have."""
    if hints.mask_suffix is not None:
        return False
    groups = {
        split: group_masks(*of_split, hints.several_masks) for split, of_split in files.items()
    }
    named = {
        f"{split}/{n}": image_masks
        for split, (found, _) in groups.items()
        for n, image_masks in found.items()
    }
    spare = sum(len(rest) for _, rest in groups.values())
    if hints.several_masks == "auto" and (
        spare > len(named) or not look_like_parts(named, hints.mask_threshold)
    ):
        return False
    for split, (found, rest) in groups.items():
        first = {name: image_masks[0][1] for name, image_masks in found.items()} | {
            f"/{path}": path for path in rest
        }
        for pair in pair_up(files[split][0], first, layout.faults[split]):
            shapes = SeveralMasks(tuple(found[pair.name]), str(hints.mask_threshold or ""))
            layout.splits[split].append(pair._replace(shapes=shapes))
    names = {name for image_masks in named.values() for name, _ in image_masks}
    ordered = sorted(names, key=lambda name: (background_of([name]) is None, name))
    layout.classes, layout.has_shapes = with_background(Classes(tuple(ordered))), True
    layout.options |= {"several_masks", "mask_threshold"}
    layout.notes.append("An image's masks are merged, with small ones on top.")
    return True


def _files_by_split(
    places: dict[Path, _Place], layout: Layout
) -> tuple[dict[str, tuple[Files, Files]], bool]:
    """Images and masks. If only one of the two lies in splits, all are pooled, and it says so."""
    splits = [{at.split for at in places.values() if at.role == role} for role in _ROLES]
    is_pooled = {UNSPLIT} in splits and UNSPLIT not in set.intersection(*splits)
    grouped = defaultdict(list)
    for path, at in places.items():
        grouped[UNSPLIT if is_pooled else at.split, at.role].append((at.rest, path))
    return {
        split: (
            by_name(grouped[split, "images"], layout.faults[split]),
            by_name(grouped[split, "masks"], layout.faults[split]),
        )
        for split in sorted({split for split, _ in grouped})
    }, is_pooled


def _deal_out(places: dict[Path, _Place], layout: Layout) -> None:
    faults = layout.faults.pop(UNSPLIT)
    for pair in layout.splits.pop(UNSPLIT, ()):
        layout.splits[
            places[pair.image].split or places.get(pair.mask, places[pair.image]).split
        ].append(pair)
    for fault in faults:
        fault_split = places[Path(fault.path or "")].split or (
            "train" if "train" in layout.splits else min(layout.splits, default=UNSPLIT)
        )
        layout.splits.setdefault(fault_split, [])
        layout.faults[fault_split].append(fault)


def _best_choice(tree: Tree, hints: Hints, role: str, places: dict[Path, _Place]) -> str:
    """The folder to advise, found by trying each."""
    choices = {place.folder for place in places.values() if place.role == role}
    inner = {f"{at.folder}/{at.rest[0]}" for at in places.values() if at.role == role and at.rest}

    def merit(choice: str) -> float:
        try:
            layout = recognise(tree, hints._replace(**{role: choice}))  # type: ignore[arg-type]
        except InputError as error:  # there may be one more thing to choose
            return 0 if Fault.of(error).kind == "ambiguous_layout" else -math.inf
        return layout.merit if layout else -math.inf

    if getattr(hints, role):
        return min(choices)
    return max([*sorted(choices)[:_MAX_TRIED], *sorted(inner)[:_MAX_TRIED]], key=merit)


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    for role in _ROLES:
        if (folder := getattr(hints, role)) and os.path.isabs(folder):
            hints = hints._replace(**{role: os.path.relpath(folder, tree.root)})  # type: ignore[arg-type]
    if is_own_layout(tree.root) and not (hints.images or hints.masks):
        hints = hints._replace(images="images", masks="masks")
    folders = {path.parent: tuple(name.split("/")[:-1]) for name, path in tree.images.items()}
    known = {
        folder: _place(tree.root, parts, hints)
        for folder, parts in folders.items()
        if hints.masks or not any(map(_VOC_FOLDERS.fullmatch, parts))
    }
    places = {path: known[path.parent] for path in tree.images.values() if path.parent in known}
    figures = {p for p in tree.figures if hints.revision > 1 and p in places and not places[p].role}
    places = {path: place for path, place in places.items() if path not in figures}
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
                f"the {role} could be those in {brief(sorted(found))}. Choose with "
                f"{option(role, _best_choice(tree, hints, role, places))}.",
            )

    layout, ends = Layout("", class_files=tree.class_files()), set()
    layout.options = frozenset({"images", "masks", "mask_suffix"})
    layout.passed_over = dict.fromkeys(figures, FIGURE)
    files, is_pooled = _files_by_split(places, layout)
    for split, (images, masks) in () if _merged(files, hints, layout) else files.items():
        if images and masks:
            images, masks, end = match_names(images, masks, hints.mask_suffix)
            ends.add(end)
        layout.splits[split] = pair_up(images, masks, layout.faults[split])
    if not layout.has_shapes:
        add_outlined_images(tree, layout, {s: images for s, (images, _) in files.items()})
    if is_pooled:
        _deal_out(places, layout)
    for split in "train", "val":  # an empty folder is a fault, and no reason to hold images out
        if (tree.root / "images" / split).is_dir():
            layout.splits.setdefault(split, [])
    image_folder, mask_folder = (found.pop() for found in (names["images"], names["masks"]))
    where = f"with masks in {mask_folder!r}" if mask_folder else "with their masks beside them"
    layout.description = (
        f"images in {image_folder!r} {where}" if image_folder else f"images {where}"
    )
    layout.description += "".join(f", named NAME{end}" for end in sorted(ends) if end)
    if len(layout.splits) > 1 and not layout.splits.get(UNSPLIT, True):
        del layout.splits[UNSPLIT]
    return layout
