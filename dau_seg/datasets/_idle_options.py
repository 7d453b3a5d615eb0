"""Refuses an option that has no effect on a folder: whoever gave it expects another reading."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from .layouts import Layout

_OF_LAYOUTS = "images", "masks", "mask_suffix", "annotations", "crowds", "several_masks"
_OF_MASK_FILES = "mask_format", "label_255", "mask_threshold", "mask_levels", "mask_void"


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
