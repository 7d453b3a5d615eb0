"""VOC's layout, which labelme's VOC output and CVAT's "Segmentation mask" export have too."""

import re
from pathlib import Path

from ...errors import brief
from ...io import composed, data_error, read_ids, read_lines
from .._pairs import Pair
from .._voc import AUG_LISTS, AUG_MASKS, read_voc_ids, voc_classes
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


def _read(tree: Tree, base: str, layout: Layout, hints: Hints) -> None:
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
    extra_masks = _inside(tree, f"{base}{AUG_MASKS}/") if hints.revision >= 4 else {}
    extra_lists = [lists.pop(name) for name in AUG_LISTS if extra_masks and name in lists]
    masks = extra_masks | masks
    base_split = split_in(tuple(base.split("/")))
    if "train" not in lists and (whole := lists.keys() & {"default", "trainval"}):
        lists[base_split] = lists.pop(whole.pop())
    if not lists:
        layout.splits[base_split] += pair_up(images, masks, layout.faults[base_split])
    ids = {split: _listed(path, images) for split, path in lists.items()}
    if extra_lists:  # they add to the training images, but none that is scored
        extra = {name for path in extra_lists for name in read_voc_ids(path)}
        extra -= {*ids.get("val", ()), *ids.get("test", ())}
        training = UNSPLIT if UNSPLIT in ids else "train"
        ids[training] = list(extra.union(ids.get(training, ())))
    for split, names in ids.items():
        # A listed file that is absent keeps its usual path, for the data check to report.
        layout.splits[split] += [
            Pair(
                name,
                images.get(name, tree.root / f"{base}JPEGImages" / f"{Path(name).name}.jpg"),
                masks.get(name, tree.root / f"{base}SegmentationClass" / f"{Path(name).name}.png"),
            )
            for name in sorted(names)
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
        _read(tree, base, layout, hints)
    if re.search(r"VOC20(0[5-9]|1[0-2])$", (tree.root / min(bases)).resolve().name):
        layout.classes = voc_classes()
    return layout
