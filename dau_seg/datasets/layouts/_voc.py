"""VOC's layout, which labelme's VOC output and CVAT's "Segmentation mask" export have too."""

import re
from pathlib import Path

from ...errors import brief
from ...io import composed, data_error, read_ids, read_lines
from .._pairs import Pair
from .._voc import voc_classes
from ._layout import UNSPLIT, Hints, Layout, Tree, split_in, split_named
from ._pairing import pair_up

_MASKS = re.compile(r"(.*/)?SegmentationClass(PNG)?/.*")


def _inside(tree: Tree, folder: str) -> dict[str, Path]:
    names = (name for name in tree.images if name.startswith(folder))
    return {name.removeprefix(folder).rpartition(".")[0]: tree.images[name] for name in names}


def _listed(path: Path, known: dict[str, Path]) -> list[str]:
    """CVAT's names may hold spaces."""
    lines = [composed(line) for _, line in read_lines(path)]
    return (
        list(dict.fromkeys(lines))
        if any(" " in n and n in known for n in lines)
        else read_ids(path)
    )


def _read(tree: Tree, base: str, layout: Layout) -> None:
    images = _inside(tree, f"{base}JPEGImages/")
    masks = _inside(tree, f"{base}SegmentationClassPNG/") or _inside(
        tree, f"{base}SegmentationClass/"
    )
    lists = {
        split_named(path.stem) or path.stem: path
        for name, path in tree.files.items()
        if name.startswith(f"{base}ImageSets/Segmentation/") and path.suffix == ".txt"
    }
    layout.read_files.update(lists.values())
    base_split = split_in(tuple(base.split("/")))
    if "train" not in lists and (whole := lists.keys() & {"default", "trainval"}):
        lists[base_split] = lists.pop(whole.pop())
    if not lists:
        layout.splits[base_split] += pair_up(images, masks, layout.faults[base_split])
    for split, path in lists.items():
        # A listed file that is absent keeps its usual path, for the data check to report.
        layout.splits[split] += [
            Pair(
                name,
                images.get(name, tree.root / f"{base}JPEGImages" / f"{Path(name).name}.jpg"),
                masks.get(name, tree.root / f"{base}SegmentationClass" / f"{Path(name).name}.png"),
            )
            for name in sorted(_listed(path, images))
        ]
    if UNSPLIT in lists and "val" in lists:  # trainval, less val
        held_out = {pair.name for pair in layout.splits["val"]}
        layout.splits["train"] = [p for p in layout.splits.pop(UNSPLIT) if p.name not in held_out]


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    bases = {match[1] or "" for name in tree.images if (match := _MASKS.fullmatch(name))}
    bases = {base for base in bases if (tree.root / base / "JPEGImages").is_dir()}
    if not bases:
        return None
    if len({split_in(tuple(base.split("/"))) for base in bases}) < len(bases):
        raise data_error(
            "ambiguous_layout",
            tree.root,
            f"holds {brief(sorted(bases))}. Point --data-root at one.",
        )
    layout = Layout("VOC's layout", class_files=tree.class_files())
    for base in sorted(bases):
        _read(tree, base, layout)
    if re.search(r"VOC20(0[5-9]|1[0-2])$", (tree.root / min(bases)).resolve().name):
        layout.classes = voc_classes()
    return layout
