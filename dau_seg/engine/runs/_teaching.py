"""A teacher's part in a run: its labels before the first step, and its figures after the last."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mmengine.dist import is_main_process

from ..._console import say, score
from ..._distributed import on_first_rank
from ..._random import generators_kept
from ...errors import InputError
from ...io import digest
from ..configs import Teaching
from ..teacher import TaughtDataset, Teacher, seconds_per_image
from ._state import RunState


def _scored_on(state: RunState, loader: str, names: list[str]) -> str:
    split = state.data.report.splits.get(getattr(state.data.datasets[loader], "split", ""))
    return digest((sorted(names), split.fingerprint if split else None))


def taught_dataset(state: RunState, teaching: Teaching, labelled: Any) -> TaughtDataset:
    inferred = state.provenance.inferred
    if not inferred.get("images"):
        raise InputError("A teacher needs training images that are image files. Leave it out.")
    with generators_kept():
        teacher = Teacher(teaching, state.data.classes, inferred["images"], state.device)
        dataset = TaughtDataset(labelled, teaching, teacher.store, teacher.scale)
        record = inferred.setdefault("teacher", teaching.record)
        if teaching.validation and "mIoU" not in record:
            miou = on_first_rank(teacher.score)
            names = [image.name for image in teaching.validation]
            record.update(mIoU=miou, scored_on=_scored_on(state, "val_dataloader", names))
            say(f"The teacher's mIoU is {score(miou)}.")
        teacher.label_all()
    return dataset


def teacher_metrics(state: RunState, loader: str, record: Mapping[str, Any]) -> dict[str, Any]:
    """The teacher's score is stated only beside one on the same images."""
    names = [image["name"] for image in state.record.scores.get("per_image", ())]
    is_same = record.get("scored_on") == _scored_on(state, loader, names)
    kept = {key: value for key, value in record.items() if key != "scored_on"}
    return kept | dict(mIoU=record["mIoU"] if is_same else None)


def add_times(state: RunState, teaching: Teaching, checkpoint: Path) -> None:
    with suppress(InputError):  # a student that `predict` cannot run has still been trained
        if is_main_process():
            seconds = seconds_per_image(
                teaching, checkpoint, state.folder / "config.py", state.device
            )
            state.provenance.inferred["teacher"]["seconds_per_image"] = seconds
