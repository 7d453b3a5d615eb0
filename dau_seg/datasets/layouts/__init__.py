"""The ways in which a dataset lies in a folder. Each module has ``recognise(tree, hints)``."""

from pathlib import Path

from ...errors import InputError
from ...io import check_choice, data_error, option
from . import _coco, _folders, _labelme, _voc
from ._folders import by_name, pair_up
from ._layout import Hints, Layout, Tree, split_named

__all__ = ["Hints", "Layout", "by_name", "pair_up", "recognise", "split_named"]

_LAYOUTS = {"folders": _folders, "voc": _voc, "labelme": _labelme, "coco": _coco}
_EXPECTED = """\
  images/train/NAME.jpg with masks/train/NAME.png, and perhaps val/ and classes.txt;
  or an export of labelme, COCO, Roboflow, CVAT or VOC."""


def recognise(root: Path, hints: Hints) -> Layout:
    check_choice("layout", hints.layout, ("auto", *_LAYOUTS))
    tree, names = Tree(root), list(_LAYOUTS) if hints.layout == "auto" else [hints.layout]
    is_ours = _folders.is_own_layout(root)
    if hints.layout == "auto" and hints.annotations:
        names = ["coco"]
    elif hints.layout == "auto" and (hints.images or hints.masks or hints.mask_suffix or is_ours):
        names = ["folders"]
    found = {name: layout for name in names if (layout := _LAYOUTS[name].recognise(tree, hints))}
    if len(found) > 1:
        readings = " and as ".join(layout.description for layout in found.values())
        raise data_error(
            "ambiguous_layout",
            root,
            f"can be read as {readings}. Choose with {option('layout', '|'.join(found))}.",
        )
    if not found:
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
    return next(iter(found.values()))
