"""The ways in which a dataset lies in a folder. Each module has ``recognise(tree, hints)``."""

from pathlib import Path

from ...errors import InputError
from ...io import check_choice, data_error, option
from . import _coco, _cvat, _folders, _labelme, _nnunet, _voc, _yolo
from ._folders import names_masks
from ._layout import REVISION, Hints, Layout, Tree, split_in, split_named
from ._pairing import by_name, pair_up
from ._side_files import use_split_lists
from ._unused_files import account_for_files, refuse_panoptic_masks, unread_format

# An earlier tier goes first. Within a tier, two are ambiguous.
_TIERS = (
    {"nnunet": _nnunet},
    {"folders": _folders, "voc": _voc, "labelme": _labelme, "coco": _coco},
    {"yolo": _yolo, "cvat": _cvat},
)
_LAYOUTS = {name: module for tier in _TIERS for name, module in tier.items()}
_EXPECTED = """\
  images/train/NAME.jpg with masks/train/NAME.png, and perhaps val/ and classes.txt;
  or an export of labelme, COCO, YOLO, Roboflow, CVAT, nnU-Net or VOC."""


def _candidates(root: Path, hints: Hints) -> list[list[str]]:
    if hints.layout != "auto":
        return [[hints.layout]]
    if hints.annotations:
        return [["coco"], ["cvat"]]
    if hints.masks or hints.mask_suffix or _folders.is_own_layout(root):
        return [["folders"]]
    return [["folders"], ["coco"], ["cvat"]] if hints.images else list(map(list, _TIERS))


def _in_tier(tree: Tree, hints: Hints, names: list[str]) -> dict[str, Layout]:
    layouts = {name: _LAYOUTS[name].recognise(tree, hints) for name in names}
    return {name: layout for name, layout in layouts.items() if layout}


def _find(tree: Tree, hints: Hints) -> dict[str, Layout]:
    """Those of the first tier that has any, unless a later one explains twice as much."""
    found: dict[str, Layout] = {}
    refusal = None
    for names in _candidates(tree.root, hints):
        merit = max((layout.merit for layout in found.values()), default=0)
        if (found or refusal) and (hints.revision < 2 or 2 * merit >= len(tree.images) / 2):
            break
        try:
            later = _in_tier(tree, hints, names)
        except InputError as error:
            refusal = refusal or (None if found else error)
            continue
        better = {n: layout for n, layout in later.items() if layout.merit > max(0, 2 * merit)}
        # Shapes that cover few of the images do not settle what an earlier tier could not.
        if refusal and not any(2 * layout.merit > len(tree.images) for layout in better.values()):
            continue
        found, refusal = better or found or later, None
    if refusal:
        raise refusal
    return found


def recognise(
    root: Path, hints: Hints, *, may_use_lists: bool = True, class_file: str | None = None
) -> Layout:
    check_choice("layout", hints.layout, ("auto", *_LAYOUTS))
    check_choice("crowds", hints.crowds, ("auto", "void", "objects"))
    check_choice("several_masks", hints.several_masks, ("auto", "classes", "objects"))
    tree = Tree(root)
    found = _find(tree, hints)
    if {"folders", "labelme"} <= found.keys():  # outlines among masks are a part of that layout
        outlined = {pair.mask for pair in found["labelme"].pairs}
        if outlined <= {pair.mask for pair in found["folders"].pairs}:
            del found["labelme"]
    if len(found) > 1:
        readings = " and as ".join(layout.description for layout in found.values())
        raise data_error(
            "ambiguous_layout",
            root,
            f"can be read as {readings}. Choose with {option('layout', '|'.join(found))}.",
        )
    if not found:
        if error := unread_format(tree):
            raise error
        unread = [facts["fault"] for facts in tree.annotations.values() if "fault" in facts]
        if unread:
            raise InputError(unread[0])
        raise data_error(
            "no_dataset",
            root,
            "no dataset was found. Point --data-root at a folder that holds:\n"
            f"{_EXPECTED}\nOther folders can be named with {option('images', 'DIR')} and "
            "`dataset_options.masks=DIR`.",
        )
    (layout,) = found.values()
    refuse_panoptic_masks(tree, layout)
    if may_use_lists:
        use_split_lists(tree, layout)
    account_for_files(tree, layout, {root / class_file} if class_file else set())
    return layout
