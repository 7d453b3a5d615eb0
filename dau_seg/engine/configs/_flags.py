"""The flags of ``train`` and ``test``, which are the keywords of their functions too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...io import check_choice


@dataclass(frozen=True)
class Flags:
    data_root: str | Path | None = None
    cfg_options: Mapping[str, Any] | None = None
    work_dir: str | Path | None = None
    launcher: str = "none"
    # Training
    pretrained: str | Path | None = None
    iters: int | None = None
    seed: int | None = None
    resume: bool = False
    amp: bool = False
    teacher: str | Path | None = None
    unlabelled: str | Path | Sequence[str | Path] | None = None
    # Testing
    split: str | None = None
    tta: bool = False

    def __post_init__(self) -> None:
        for name, value, least in ("iters", self.iters, 1), ("seed", self.seed, 0):
            if value is not None and not (isinstance(value, Integral) and least <= value < 2**32):
                raise InputError(
                    f"{name} is {value!r}. Give a whole number from {least}, below 2^32."
                )
        check_choice("launcher", self.launcher, ("none", "pytorch", "slurm", "mpi"))
        if not isinstance(self.cfg_options, Mapping | None):
            raise InputError(
                f"cfg_options is {self.cfg_options!r}. Give a dict of values by dotted key."
            )
