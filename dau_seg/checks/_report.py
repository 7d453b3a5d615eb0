"""What the data check found."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError


@dataclass
class SplitReport:
    images: int
    fingerprint: str
    counts: np.ndarray  # by label: pixels, or images for a classifier


@dataclass
class Report:
    faults: list[str] = field(default_factory=list)  # one for each cause
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was recognised
    splits: dict[str, SplitReport] = field(default_factory=dict)

    def raise_faults(self, most: int | None = 10) -> None:
        if not self.faults:
            return
        shown = self.faults[:most]
        if len(shown) < len(self.faults):
            shown.append(f"... and {len(self.faults) - len(shown)} more: see `dau-seg check-data`.")
        count = f"{len(self.faults)} faults" if len(self.faults) > 1 else "a fault"
        raise InputError("\n  ".join([f"the data has {count}:", *shown]))
