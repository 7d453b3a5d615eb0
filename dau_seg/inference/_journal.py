"""Which files in an output folder are ``predict``'s own, and which images are done."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..io import atomic_path

JOURNAL_FORMAT = 1
FOLDER, LEGEND = "predict_log", "legend.png"


def file_digest(path: Path) -> str:
    hashed = hashlib.blake2s(digest_size=16)
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            hashed.update(chunk)
    return hashed.hexdigest()


class Origin(NamedTuple):
    """What a file was made from."""

    key: str  # a digest of the weights, the settings, and the image's path and time
    image: str | None = None  # a digest of the image's content; not in the first release's logs
    settings: str | None = None  # a digest of the weights and the settings alone; since 0.2.0

    def fits(self, job: "Origin") -> bool:
        return self.key == job.key and self.image in (None, job.image)


class Journal:
    """A line for each file, written before the file is. Each process appends to its own list.

    Files are known by their content, so a mask that someone has corrected is no longer ours.
    """

    def __init__(self, out: Path, rank: int) -> None:
        self._out, self._file, self._rank = out, out / FOLDER / f"{rank}.jsonl", rank
        self._latest: dict[tuple[str, str], tuple[float, Origin]] = {}  # by name and content
        self.uncertainties: dict[str, float] = {}  # by an origin's key
        self.models: dict[float, str] = {}  # digests of the weights that wrote here, by time
        self.read()

    def _note(self, entry: dict[str, Any]) -> None:
        origin = Origin(entry["origin"], entry.get("image"), entry.get("settings"))
        when = entry.get("time", 0)
        if "model" in entry:
            self.models[when] = entry["model"]
        if when >= self._latest.get(file := (entry["file"], entry["content"]), (0,))[0]:
            self._latest[file] = when, origin
            if "uncertainty" in entry:
                self.uncertainties[origin.key] = float(entry["uncertainty"])

    def read(self) -> None:
        for path in (self._out / FOLDER).glob("*.jsonl"):
            for line in path.read_text(errors="replace").splitlines():
                with suppress(ValueError, KeyError, TypeError):  # a line that a kill cut off
                    self._note(json.loads(line))

    def origin_of(self, path: Path) -> Origin | None:
        """None if the file is not there, or is not ours."""
        if not path.is_file():
            return None
        file = path.relative_to(self._out).as_posix(), file_digest(path)
        return self._latest[file][1] if file in self._latest else None

    def has(self, path: Path, origin: Origin) -> bool:
        return bool((found := self.origin_of(path)) and found.fits(origin))

    def intact_files(self) -> dict[Path, Origin]:
        names = {name for name, _ in self._latest if ".." not in Path(name).parts}
        paths = (self._out / name for name in names if not Path(name).is_absolute())
        return {path: origin for path in paths if (origin := self.origin_of(path))}

    @contextmanager
    def writing(self, path: Path, origin: Origin, **more: Any) -> Iterator[Path]:
        with atomic_path(path, self._rank) as partial:
            yield partial
            self.record(path, origin, file_digest(partial), **more)

    def record(self, path: Path, origin: Origin, content: str, **more: Any) -> None:
        name = path.relative_to(self._out).as_posix()
        entry = dict(format_version=JOURNAL_FORMAT, file=name, content=content, time=time.time())
        entry |= dict(more, origin=origin.key, image=origin.image, settings=origin.settings)
        with self._file.open("a") as file:
            file.write(f"\n{json.dumps(entry)}")
        self._note(entry)
