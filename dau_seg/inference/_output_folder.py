"""Keeps ``predict``'s folder to one model's results, and loses none of them unasked."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import Timeout

from ..errors import InputError, brief
from ..io import locked, read_classes
from ._jobs import Job
from ._journal import FOLDER, LEGEND, Journal, Origin

RANKING, COCO, UNFINISHED = "uncertainty.csv", "coco.json", "unfinished"


def has_class_list(out: Path, classes: Sequence[str]) -> bool:
    with suppress(InputError, OSError):
        return read_classes(out / "classes.txt").names == tuple(classes)
    return False


def _targets(job: Job) -> Iterator[Path]:
    for path in *job.targets.values(), *job.place_files:
        yield from path.glob("frame_*") if job.is_video and path.is_dir() else [path]


def _is_same_result(found: Origin, path: Path, job: Job) -> bool:
    if found.settings:
        return (found.image, found.settings) == (job.origin.image, job.origin.settings)
    number = path.stem.removeprefix("frame_")
    origin = (job.frame(int(number)) if job.is_video and number.isdigit() else job).origin
    return found.fits(origin) or found == Origin(UNFINISHED, origin.image)


class OutputFolder:
    """``model`` is a digest of the weights."""

    def __init__(self, path: Path, model: str, rank: int) -> None:
        self.path, self.origin, self._rank = path, Origin(model), rank
        self.journal = Journal(path, rank)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """For the files that the processes of one command share."""
        with locked(self.path / FOLDER / "lock"):
            self.journal.read()
            yield

    def _outdated(self, jobs: list[Job], classes: Sequence[str], overwrite: bool) -> list[Path]:
        """Our own files that the jobs displace. Without ``overwrite``, any loss is refused."""
        intact, has_classes = self.journal.intact_files(), has_class_list(self.path, classes)
        shared = [RANKING, LEGEND] if has_classes else [RANKING, LEGEND, "classes.txt"]
        shared += [COCO] if any("coco" in job.targets for job in jobs) else []
        targets = {path: job for job in jobs for path in _targets(job)}
        lists = [self.path / name for name in (RANKING, LEGEND, COCO, "classes.txt")]
        results = {path: origin for path, origin in intact.items() if path not in lists}
        paths = [*targets, *(self.path / name for name in shared)]
        if foreign := [path for path in paths if path not in intact and os.path.lexists(path)]:
            self.journal.read()  # another process may just have written them
            foreign = [path for path in foreign if not self.journal.origin_of(path)]
        models = self.journal.models
        is_other_model = results and models and models[max(models)] != self.origin.key
        displaced = [
            path
            for path, job in targets.items()
            if path in results and not _is_same_result(results[path], path, job)
        ]
        # A renamed image shows only in the digest of its content, which the first logs lack.
        displaced += [p for p in targets if overwrite and p in results and not results[p].image]
        origins = {results[path] for path in displaced}
        outdated = [path for path, origin in results.items() if origin in origins]
        if self.path / "classes.txt" in intact and not has_classes and results.keys() - outdated:
            raise InputError(f"{self.path}: holds masks of other classes. Choose another --out.")
        reasons = {
            f"{self.path}: holds results of other weights": is_other_model,
            f"{brief(foreign, 3)}: would be replaced, but predict did not write it, or it has been "
            "changed since": foreign,
            f"{brief(displaced, 3)}: would be replaced, but is the result of other settings, or "
            "for another image of that name": displaced,
        }
        for reason in (reason for reason, holds in reasons.items() if holds and not overwrite):
            raise InputError(
                f"{reason}. Nothing was written. Choose another --out, or add --overwrite, which "
                "replaces the results of these inputs alone."
            )
        return outdated

    @contextmanager
    def claimed(self, jobs: list[Job], classes: Sequence[str], overwrite: bool) -> Iterator[None]:
        """Make room for these jobs' results, and keep other commands out meanwhile."""
        if not (self.path / FOLDER).exists():  # so that a refusal leaves not even a lock
            self._outdated(jobs, classes, overwrite)
        with ExitStack() as stack:
            try:
                lock = self.path / FOLDER / f"{self._rank}.lock"
                stack.enter_context(locked(lock, wait=False))
            except Timeout as error:
                raise InputError(
                    f"{self.path}: another predict is writing to it. Wait for that, or choose "
                    f"another --out. If it is dead, delete {lock}."
                ) from error
            with self.exclusive():
                for path in self._outdated(jobs, classes, overwrite):
                    path.unlink()
                self.journal.record(self.path / LEGEND, self.origin, "", model=self.origin.key)
            yield
