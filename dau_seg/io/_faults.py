"""An error in a user's data, and the option that fixes it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..errors import InputError

FaultKind = Literal[
    "all_void",
    "ambiguous_255",
    "ambiguous_crowds",
    "ambiguous_layout",
    "ambiguous_mask",
    "ambiguous_orientation",
    "box_only",
    "class_list",
    "damaged_file",
    "duplicate_image",
    "empty_split",
    "image_size",
    "lossy_mask",
    "malformed_annotation",
    "mask_bands",
    "mask_depth",
    "misplaced_mask",
    "missing_file",
    "no_dataset",
    "no_image",
    "no_images",
    "no_mask",
    "no_value_range",
    "numbered_objects",
    "one_class",
    "other",
    "outside_root",
    "page_count",
    "palettes_differ",
    "same_stem",
    "size_mismatch",
    "smoothed_mask",
    "text_encoding",
    "too_large",
    "transparent_mask",
    "unknown_class",
    "unknown_colour",
    "unknown_split",
    "unknown_value",
    "unsupported_format",
    "wrong_bands",
]


@dataclass(frozen=True)
class Fault:
    kind: FaultKind
    path: Path | str | None  # a string names an array that came from no file
    text: str  # the cause and the remedy, for people
    line: int | None = None
    values: tuple[float, ...] = ()  # all that the mask holds, for "unknown_value"
    subject: str = ""  # the entry, where one file lists many

    def __str__(self) -> str:
        place = str(self.path) + (f", line {self.line}" if self.line else "")
        return self.text if self.path is None else f"{place}: {self.text}"

    @classmethod
    def of(cls, problem: "Fault | InputError | str") -> "Fault":
        """A user's own dataset may report a plain message."""
        cause = problem.args[0] if isinstance(problem, InputError) else problem
        return cause if isinstance(cause, Fault) else cls("other", None, str(problem))


def data_error(kind: FaultKind, path: Path | str, text: str, **details: Any) -> InputError:
    """An error that reads as its fault, and from which ``Fault.of`` gets that back."""
    return InputError(Fault(kind, path, text, **details))


def option(name: str, value: object) -> str:
    """How a user sets one."""
    setting = f"dataset_options.{name}={str(value).replace(', ', ',')}"
    return f"`--cfg-options {shlex.quote(setting) if ' ' in setting else setting}`"


def check_choice(name: str, value: object, allowed: Sequence[object]) -> None:
    if value not in allowed:
        raise InputError(f"{name} is {value!r}. Use one of {tuple(allowed)}.")
