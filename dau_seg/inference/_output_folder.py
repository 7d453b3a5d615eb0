"""Keeps ``predict``'s folder to one model's results, and loses none of them unasked."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import Timeout

from ..errors import InputError, brief
from ..io import locked, read_classes
from ._jobs import Job
from ._journal import FOLDER, LEGEND, Journal, Origin

RANKING, COCO = "uncertainty.csv", "coco.json"


def has_class_list(out: Path, classes: Sequence[str]) -> bool:
    with suppress(InputError, OSError):
        return read_classes(out / "classes.txt").names == tuple(classes)
    return False


def _targets(job: Job) -> Iterator[Path]:
    for path in *job.targets.values(), *job.place_files:
        yield from path.glob("frame_*") if job.is_video and path.is_dir() else [path]


def _is_same_image(found: Origin, path: Path, job: Job) -> bool:
    if found.image:
        return found.image == job.origin.image
    number = path.stem.removeprefix("frame_")
    return found.fits((job.frame(int(number)) if job.is_video and number.isdigit() else job).origin)


class OutputFolder:
    """``settings`` is a digest of the weights and the options."""

    def __init__(self, path: Path, settings: str, rank: int) -> None:
        self.path, self.origin, self._rank = path, Origin(settings), rank
        self.journal = Journal(path, rank)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """For the files that the processes of one command share."""
        with locked(self.path / FOLDER / "lock"):
            self.journal.read()
            yield

    @contextmanager
    def _reserving(self, rank: str) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(self.path / FOLDER / f"{rank}.lock", wait=False))
            except Timeout as error:
                text = "another predict is writing to it. Wait for that, or choose another --out."
                raise InputError(f"{self.path}: {text}") from error
            yield

    def _outdated(self, jobs: list[Job], classes: Sequence[str], overwrite: bool) -> list[Path]:
        """Our own files that the jobs displace. Without ``overwrite``, any loss is refused."""
        intact = self.journal.intact_files()
        shared = [RANKING, LEGEND, *[COCO] * any("coco" in job.targets for job in jobs)]
        shared += [] if has_class_list(self.path, classes) else ["classes.txt"]
        targets = {path: job for job in jobs for path in _targets(job)}
        lists = [self.path / name for name in (RANKING, LEGEND, COCO, "classes.txt")]
        results = {path: origin for path, origin in intact.items() if path not in lists}
        paths = [*targets, *(self.path / name for name in shared)]
        if foreign := [path for path in paths if path not in intact and os.path.lexists(path)]:
            self.journal.read()  # another process may just have written them
            foreign = [path for path in foreign if not self.journal.origin_of(path)]
        is_mixed = results and self.journal.model != self.origin.key
        displaced = [
            path
            for path, job in targets.items()
            if path in results and not _is_same_image(results[path], path, job)
        ]
        reasons = {
            f"{self.path}: holds results of other weights, settings or releases": is_mixed,
            f"{brief(foreign, 3)}: would be replaced, but predict did not write it, or it has been "
            "changed since": foreign,
            f"{brief(displaced, 3)}: would be replaced, but is the result for another image of "
            "that name": displaced,
        }
        for reason in (reason for reason, holds in reasons.items() if holds and not overwrite):
            raise InputError(
                f"{reason}. Nothing was written. Choose another --out, or add --overwrite."
            )
        if is_mixed:
            for lock in (self.path / FOLDER).glob("[0-9]*.lock"):
                with nullcontext() if lock.stem == str(self._rank) else self._reserving(lock.stem):
                    continue
            return list(intact)
        # A renamed image shows only in the digest of its content.
        displaced += [p for p in targets if overwrite and p in results and not results[p].image]
        origins = {results[path] for path in displaced}
        return [path for path, origin in results.items() if origin in origins]

    @contextmanager
    def claimed(self, jobs: list[Job], classes: Sequence[str], overwrite: bool) -> Iterator[None]:
        """Make room for these jobs' results, and keep other commands out meanwhile."""
        if not (self.path / FOLDER).exists():  # so that a refusal leaves not even a lock
            self._outdated(jobs, classes, overwrite)
        with self._reserving(str(self._rank)):
            with self.exclusive():
                for path in self._outdated(jobs, classes, overwrite):
                    path.unlink()
                self.journal.record(self.path / LEGEND, self.origin, "")
            yield
