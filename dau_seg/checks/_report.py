"""What the data check found."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError, some
from ..io import Fault


@dataclass
class SplitReport:
    images: int
    fingerprint: str
    counts: np.ndarray  # by label: pixels, or images for a classifier
    areas: list[int] = field(default_factory=list)  # each image's pixels, in a segmentation dataset


@dataclass
class Report:
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was recognised
    splits: dict[str, SplitReport] = field(default_factory=dict)

    def messages(self) -> list[str]:
        """One for each kind of fault, which names the further files that have it."""
        by_kind: dict[object, list[Fault]] = defaultdict(list)
        for fault in dict.fromkeys(self.faults):
            by_kind[fault.kind if fault.path else fault].append(fault)
        messages = []
        for first, *others in by_kind.values():
            files = dict.fromkeys(Path(fault.path or "").name for fault in others)
            more = f" So do {len(others)} more: {some(files, 4)}." if others else ""
            messages.append(f"{first}{more}")
        return messages

    def raise_faults(self, most: int | None = 10) -> None:
        if not (messages := self.messages()):
            return
        shown = messages[:most]
        if len(shown) < len(messages):
            shown.append(f"... and {len(messages) - len(shown)} more: see `dau-seg check-data`.")
        count = f"{len(messages)} faults" if len(messages) > 1 else "a fault"
        raise InputError("\n  ".join([f"the data has {count}:", *shown]))
