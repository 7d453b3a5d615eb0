"""The ways in which a dataset lies in a folder. Each module has ``recognise(tree, hints)``."""

from pathlib import Path

from ...errors import InputError, some
from ...io import check_choice, data_error, option
from . import _coco, _cvat, _folders, _labelme, _nnunet, _voc, _yolo
from ._layout import Hints, Layout, Tree, split_named
from ._pairing import by_name, pair_up
from ._side_files import unused_side_files, use_split_lists
from ._unread import unread_format

__all__ = ["Hints", "Layout", "by_name", "pair_up", "recognise", "split_named"]

# The first tier in which a layout is found decides. Within a tier, two are ambiguous.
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
    if hints.images or hints.masks or hints.mask_suffix or _folders.is_own_layout(root):
        return [["folders"]]
    return list(map(list, _TIERS))


def recognise(root: Path, hints: Hints, *, may_use_lists: bool = True) -> Layout:
    check_choice("layout", hints.layout, ("auto", *_LAYOUTS))
    check_choice("crowds", hints.crowds, ("auto", "void", "objects"))
    check_choice("several_masks", hints.several_masks, ("auto", "classes", "objects"))
    tree, found = Tree(root), dict[str, Layout]()
    for names in _candidates(root, hints):
        found = found or {
            name: recognised
            for name in names
            if (recognised := _LAYOUTS[name].recognise(tree, hints))
        }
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
    if may_use_lists:
        use_split_lists(tree, layout)
    if unused := unused_side_files(tree, layout):
        layout.warnings.append(f"{some(unused, 5)} may state classes or splits, but are not used.")
    return layout
