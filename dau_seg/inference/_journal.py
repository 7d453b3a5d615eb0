"""Which files in an output folder are ``predict``'s own, and which images are done."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..io import atomic_path

JOURNAL_FORMAT = 1
FOLDER = "predict_log"


def _content(path: Path) -> str:
    hashed = hashlib.blake2s(digest_size=16)
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            hashed.update(chunk)
    return hashed.hexdigest()


class Journal:
    """A line for each file, written before the file is. Each process appends to its own list.

    Files are known by their content, so a mask that someone has corrected is no longer ours.
    """

    def __init__(self, out: Path, rank: int) -> None:
        self._out, self._file, self._rank = out, out / FOLDER / f"{rank}.jsonl", rank
        self._origins: dict[tuple[str, str], set[str]] = {}
        self.uncertainties: dict[str, float] = {}  # by origin
        self.read()

    def read(self) -> None:
        for path in (self._out / FOLDER).glob("*.jsonl"):
            for line in path.read_text(errors="replace").splitlines():
                with suppress(ValueError, KeyError, TypeError):  # a line that a kill cut off
                    entry = json.loads(line)
                    self._origins.setdefault((entry["file"], entry["content"]), set()).add(
                        entry["origin"]
                    )
                    if "uncertainty" in entry:
                        self.uncertainties[entry["origin"]] = float(entry["uncertainty"])

    def origins(self, path: Path) -> set[str]:
        """From what the file was made; nothing if it is not there, or is not ours."""
        if not path.is_file():
            return set()
        return self._origins.get((path.relative_to(self._out).as_posix(), _content(path)), set())

    def is_foreign(self, path: Path) -> bool:
        return os.path.lexists(path) and not self.origins(path)

    @contextmanager
    def writing(
        self,
        path: Path,
        origin: str,
        uncertainty: float | None = None,
        is_whole: Callable[[], bool] = lambda: True,
    ) -> Iterator[Path]:
        with atomic_path(path, self._rank) as partial:
            yield partial
            origin = origin if is_whole() else f"a part of {origin}"
            name, content = path.relative_to(self._out).as_posix(), _content(partial)
            entry = dict(format_version=JOURNAL_FORMAT, file=name, content=content, origin=origin)
            if uncertainty is not None:
                entry["uncertainty"] = self.uncertainties[origin] = uncertainty
            self._file.parent.mkdir(exist_ok=True)
            with self._file.open("a") as file:
                file.write(f"\n{json.dumps(entry)}")
            self._origins.setdefault((name, content), set()).add(origin)
