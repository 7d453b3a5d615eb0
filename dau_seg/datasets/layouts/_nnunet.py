"""nnU-Net's 2D layout: ``imagesTr/CASE_0000.png``, ``labelsTr/CASE.png`` and ``dataset.json``."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from ...io import SUFFIXES, VOID, Classes, Fault, data_error, read_json, stem
from ._layout import Hints, Layout, Tree
from ._pairing import pair_up
from ._shapes import malformed


def _classes(path: Path, labels: dict[str, Any]) -> Classes:
    if all(key.isdecimal() and not str(name).isdecimal() for key, name in labels.items()):
        labels = {name: key for key, name in labels.items()}  # the first version's way round
    if any(isinstance(value, list) for value in labels.values()):
        raise data_error(
            "class_list",
            path,
            "has regions of several labels. List each label under a name of its own.",
        )
    for name, value in labels.items():
        if not str(value).removesuffix(".0").isdecimal():
            raise data_error(
                "class_list", path, f"gives {name!r} the label {value!r}. Give a whole number."
            )
    named = sorted((int(value), name) for name, value in labels.items() if name != "ignore")
    values = tuple(value for value, _ in named)
    return Classes(
        tuple(name for _, name in named),
        void_label=int(labels.get("ignore", VOID)),
        values=None if values == tuple(range(len(values))) else values,
    )


def _read_split(files: list[Path], folder: Path, ending: str, split: str, layout: Layout) -> None:
    cases: dict[str, dict[int, Path]] = defaultdict(dict)
    for path in (path for path in files if path.parent == folder / f"images{ending}"):
        match = re.fullmatch(r"(.+)_(\d{4})", stem(path))
        cases[match[1] if match else stem(path)][int(match[2]) if match else 0] = path
    masks = {stem(p): p for p in files if p.parent == folder / f"labels{ending}"}
    if not masks:  # test images usually have none
        return
    count, faults = max(map(len, cases.values()), default=0), layout.faults[split]
    for pair in pair_up({case: files[min(files)] for case, files in cases.items()}, masks, faults):
        channels = cases[pair.name]
        if sorted(channels) == list(range(count)):
            layout.splits[split].append(
                pair._replace(more_bands=tuple(channels[i] for i in range(1, count)))
            )
        else:
            faults.append(
                Fault(
                    "wrong_bands",
                    pair.image,
                    f"lacks some of its {count} channels' files. Add them.",
                )
            )


def recognise(tree: Tree, hints: Hints) -> Layout | None:
    described = [
        path
        for path in tree.files.values()
        if path.name == "dataset.json" and (path.parent / "labelsTr").is_dir()
        if tree.annotations[path].get("kind", "nnunet") == "nnunet"
    ]
    if not described:
        return None
    if len(described) > 1:
        raise data_error(
            "ambiguous_layout",
            tree.root,
            "holds several of nnU-Net's datasets. Point --data-root at one.",
        )
    layout, (path,) = Layout("nnU-Net's layout", read_files=set(described)), described
    splits = {"Tr": "train", "Ts": "test"}
    for folder in sorted(path.parent.glob("images?*")) if hints.revision > 1 else ():
        ending = folder.name.removeprefix("images")
        if ending.lower() in ("va", "val", "vl", "vs") and "val" not in splits.values():
            splits[ending] = "val"
    with malformed(path):
        suffix = read_json(path).get("file_ending") if hints.revision > 2 else None
        files = [file for file in tree.images.values() if file.name.endswith(suffix or "")]
    if not files and tree.images and f"a{suffix}".lower().endswith(tuple(SUFFIXES)):
        text = f"has the file_ending {suffix!r}, which no image has. Correct it."
        raise data_error("no_images", path, text)
    for ending, split in splits.items():
        _read_split(files, path.parent, ending, split, layout)
    if not layout.faults:  # volumes, which are named for what they are
        return None
    with malformed(path):
        layout.classes = _classes(path, read_json(path)["labels"])
    return layout
