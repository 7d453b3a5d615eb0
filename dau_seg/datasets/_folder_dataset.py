"""A user's own folder, in whichever layout it comes."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from mmseg.registry import DATASETS

from ..errors import InputError, brief
from ..io import VOID, Classes, data_error, option, read_classes, with_background, with_values
from ._infer_classes import infer_classes
from ._infer_images import infer_image_reader, read_headers, split_into_pages
from ._pair_dataset import PairDataset
from ._pairs import Pair
from .layouts import REVISION, Hints, Layout, recognise, split_named

_OF_LAYOUTS = "images", "masks", "mask_suffix", "annotations", "crowds", "several_masks"
_OF_MASK_FILES = "mask_format", "label_255", "mask_threshold", "mask_levels", "mask_void"
_VAL_SHARE = 0.2


def refuse_idle_options(
    root: Path, given: Mapping[str, Any], layout: Layout, is_held_out: bool, is_stretched: bool
) -> None:
    names = [*_OF_LAYOUTS, *_OF_MASK_FILES] if layout.has_shapes else _OF_LAYOUTS
    reasons = {
        name: f"it holds {layout.description}" for name in names if name not in layout.options
    }
    if not is_held_out:
        reasons["val_share"] = "it has a validation split"
    if not is_stretched:
        reasons["value_range"] = "its images have 8 bits, and the range is not within 0 to 255"
    if given.get("split_lists") and "split_lists" not in layout.inferred:
        reasons["split_lists"] = "no list such as train.txt divides its images"
    has_tiffs = any(pair.image.suffix.lower() in (".tif", ".tiff") for pair in layout.pairs)
    if given.get("tiff_pages") == "bands" and not has_tiffs:
        reasons["tiff_pages"] = "it has no TIFF images"
    for name, reason in reasons.items():
        if given.get(name) not in (None, "auto") and layout.pairs:
            raise InputError(
                f"dataset_options.{name} has no effect on {root}: {reason}. Remove it."
            )


def _split_hash(name: str) -> float:
    """A fixed number below 1, which no other file has a say in."""
    source = name.partition(".rf.")[0]  # Roboflow's augmented copies of a photo stay together
    hashed = hashlib.blake2s(source.encode(errors="replace"), digest_size=6, person=b"held out")
    return int.from_bytes(hashed.digest(), "little") / 2**48


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def _value_lists(given: Any, classes: Classes, layout: Any) -> list[list[int]]:
    lists = [list(v) if isinstance(v, list | tuple) else [v] for v in given]
    values = [value for of_class in lists for value in of_class]
    is_plain = all(lists) and all(isinstance(value, int | float) for value in values)
    if layout.has_shapes:
        raise InputError(f"mask_values has no effect on {layout.description}. Remove it.")
    if not is_plain or len(set(values)) < len(values) or len(lists) != len(classes.names):
        raise InputError(
            f"mask_values is {given}. Give one value of the masks, or a list of them, for each of "
            f"the {len(classes.names)} classes, and none twice."
        )
    return lists


@DATASETS.register_module()
class FolderDataset(PairDataset):
    """Recognises the layout, and works out what the folder does not say; see docs/data.md.

    Args:
        split: "train", "val", another that the folder has, or "all".
        layout, images, masks, mask_suffix, annotations: Name the layout or its parts outright.
        class_file: The class list, under the root or anywhere else.
        classes: The names, in place of a file. A run stores here the classes that it derived.
        mask_values: The value, or the list of values, that stands for each class in the masks.
        val_share: Held out for validation where the folder has no such split.
        split_lists: Follow ``train.txt`` and the like. By default, unless ``val_share`` is given.
        crowds, several_masks: For annotations that could be read in two ways.
        revision: Of the rules for reading. A run stores it, beside the options that it inferred.
    """

    def __init__(
        self,
        data_root: str,
        split: str,
        *,
        layout: str = "auto",
        images: str | None = None,
        masks: str | None = None,
        mask_suffix: str | None = None,
        annotations: str | None = None,
        class_file: str | None = None,
        classes: Sequence[str] | Mapping[str, Any] | None = None,
        mask_values: Sequence[Any] | None = None,
        val_share: float | None = None,
        crowds: str = "auto",
        several_masks: str = "auto",
        split_lists: bool | None = None,
        revision: int | None = None,
        **kwargs: Any,
    ) -> None:
        if val_share is not None and not (isinstance(val_share, float) and 0 < val_share < 1):
            raise InputError(f"val_share is {val_share!r}. Give a number between 0 and 1.")
        named: Any = (
            None if v is None else str(v) for v in (images, masks, mask_suffix, annotations)
        )
        self._hints = Hints(str(split), layout, *named)._replace(
            crowds=crowds, several_masks=several_masks, mask_threshold=kwargs.get("mask_threshold")
        )
        self._hints = self._hints._replace(revision=revision or REVISION)
        # What a run has stored may be for another folder, so only a user's options must matter.
        given = self._hints._asdict() | kwargs | dict(val_share=val_share, split_lists=split_lists)
        self._given = {} if revision else given
        self._class_file, self._classes, self._mask_values = class_file, classes, mask_values
        self._val_share, self.is_held_out = val_share, False
        self._split_lists = val_share is None if split_lists is None else split_lists
        super().__init__(data_root, split, **kwargs)

    def _hold_out(self, splits: dict[str, list[Pair]], stems: Mapping[Path, str]) -> None:
        pairs = splits["train"]
        # The pages of a stack are alike, so they stay together unless there is no other file.
        is_one_file = len({pair.image for pair in pairs}) == 1
        hashes = [_split_hash(pair.name if is_one_file else stems[pair.image]) for pair in pairs]
        share, ordered = self._val_share or _VAL_SHARE, sorted(set(hashes))
        if len(ordered) > 1:  # at least one on each side
            share = min(max(share, ordered[0] + 1e-12), ordered[-1])
        splits["val"] = [pair for pair, value in zip(pairs, hashes, strict=True) if value < share]
        splits["train"] = [
            pair for pair, value in zip(pairs, hashes, strict=True) if value >= share
        ]
        self.inferred["val_share"], self.is_held_out = share, True
        self.notes.append(
            f"There is no validation split, so {len(splits['val'])} of {len(pairs)} images are "
            "held out, by a hash of their names."
        )

    def _find_split(self) -> tuple[Any, list[Pair]]:
        """Find this split's pairs. Returns the layout, and all pairs with mask files."""
        layout = recognise(
            self.root, self._hints, may_use_lists=self._split_lists, class_file=self._class_file
        )
        self.warnings, self.void_source = layout.warnings, layout.void_source
        self.inferred |= dict(layout.inferred, revision=self._hints.revision)
        if layout.has_shapes:  # it has applied the threshold itself
            self.mask_options["mask_threshold"] = None
        found, faults = dict(layout.splits), layout.faults
        if "" in found and "train" not in found:
            found["train"], faults["train"] = found.pop(""), faults[""]
        elif unsplit := found.pop("", None):
            layout.notes.append(f"{len(unsplit)} images lie in no split, and are left out.")
        files = [pair for pairs in found.values() for pair in pairs]
        paths = [path for pair in files for path in (pair.image, *pair.more_bands)]
        paths += [pair.mask for pair in files if not pair.shapes]
        known = read_headers(paths, self.images, self.root)
        splits = {
            name: split_into_pages(pairs, known, faults[name]) for name, pairs in found.items()
        }
        counts = ", ".join(f"{len(pairs)} in {name}" for name, pairs in splits.items())
        self.notes += [f"{self.root} holds {layout.description}: {counts}.", *layout.notes]
        with_masks = dict.fromkeys(
            p[:4] for pairs in splits.values() for p in pairs if not p.shapes
        )
        if "val" not in splits and "train" in splits:
            self._hold_out(splits, {pair.image: pair.name for pair in files})
            faults["val"] = [] if splits["val"] else faults["train"]

        name = self.split if self.split in splits else split_named(self.split) or self.split
        if name == "all" and name not in splits:
            unique = {pair[1:4]: pair for pairs in splits.values() for pair in pairs}
            splits[name], faults[name] = (
                list(unique.values()),
                [f for s in found for f in faults[s]],
            )
        if name not in splits:
            raise data_error(
                "unknown_split",
                self.root,
                f"has no split {self.split!r}. It has {brief(splits)}, and 'all'.",
            )
        self._found, self.listing_faults = splits[name], list(faults[name])
        if name != "all":
            self.other_splits = {other: splits[other] for other in splits if other != name}
        trained_on = splits.get("train") or splits[name]
        self.images = infer_image_reader(
            self.images, trained_on, known, self.root, self.is_range_given
        )
        if self._given.get("value_range") not in (None, "auto"):
            self.images = replace(self.images, is_own_range=True)
        self.inferred |= asdict(self.images)
        if self.images.bands is not None:
            self.notes.append(f"The images' bands {list(self.images.bands)} are read.")
        if self.images.value_range is not None:
            spans = self.images.describe_range()
            self.notes.append(f"Values from {spans} are read as black to white.")
        images = (path for pair in files for path in (pair.image, *pair.more_bands))
        is_deep = any(known.get(path, dict(is_deep=True))["is_deep"] for path in images)
        refuse_idle_options(
            self.root,
            self._given,
            layout,
            self.is_held_out,
            is_deep or self.images.stretches_8_bits,
        )
        return layout, [Pair(*pair) for pair in with_masks]

    def _listed_classes(self, layout: Any) -> Classes | None:
        if isinstance(self._classes, Mapping):
            return Classes(**{key: _tuples(value) for key, value in self._classes.items()})
        if self._classes is not None:
            return Classes(tuple(map(str, self._classes)))
        paths = [self.root / self._class_file] if self._class_file else layout.class_files
        lists = {read_classes(path, least=1 if layout.has_shapes else 2): path for path in paths}
        if len(lists) > 1:
            names = [path.relative_to(self.root) for path in lists.values()]
            raise data_error(
                "class_list",
                self.root,
                f"the class lists {brief(names)} differ. Choose with "
                f"{option('class_file', names[0])}.",
            )
        return next(iter(lists), None)

    def find_classes(self) -> Classes:
        layout, pairs = self._find_split()
        classes = self._listed_classes(layout)
        if classes is None and self._mask_values and not layout.classes:
            classes = Classes(tuple("+".join(map(str, np.ravel(v))) for v in self._mask_values))
        if classes is None:
            classes = layout.classes or infer_classes(pairs, self.root, self.mask_options)
            self.inferred["classes"] = asdict(classes)
            if not (layout.classes and layout.read_files):
                self.notes.append("No file lists the classes, so they come from the labels.")
        classes = with_background(classes) if layout.has_shapes else classes
        if not 2 <= len(classes.names) <= VOID or len(set(classes.names)) < len(classes.names):
            raise data_error(
                "unknown_class",
                self.root,
                f"has the classes {brief(classes.names)}. It needs 2 to {VOID}, each "
                "with its own name.",
            )
        if self._mask_values is not None:
            classes = with_values(classes, _value_lists(self._mask_values, classes, layout))
        named = zip(classes.names, classes.stored_values, strict=True)
        shown = [f"{n} = {v}" if classes.values and n != str(v) else n for n, v in named]
        self.notes.append(f"The {len(shown)} classes are {brief(shown, 24)}.")
        return classes

    def find_pairs(self) -> list[Pair]:
        return self._found
