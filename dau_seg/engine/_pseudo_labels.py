"""A student's training set, with its teacher's labels."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from mmengine.dataset import Compose
from torch.utils.data import Dataset

from ..config import Teaching
from ..datasets import by_bands, image_fields, inner_datasets, is_loading_step, seeded_by
from ..errors import InputError
from ..io import VOID
from ._teacher_scores import ScoreStore, best_labels, draw_labels, resized

_MUCH = 2.25  # times the pixels
_MIN_SHOWN = 0.002  # of an image: less of a class is likelier a speck than an object


class TrainingScale(NamedTuple):
    typical: int  # pixels of a labelled image
    most: int

    def apply(self, image: np.ndarray) -> np.ndarray:
        """An image that could be one of the labelled ones stays as it is."""
        height, width, _ = image.shape
        if self.typical / _MUCH <= height * width <= max(self.most, self.typical * 1.2):
            return image
        factor = math.sqrt(self.typical / (height * width))
        size = max(1, round(width * factor)), max(1, round(height * factor))
        mode = cv2.INTER_AREA if factor < 1 else cv2.INTER_LINEAR
        return by_bands(lambda part: cv2.resize(part, size, interpolation=mode), image)


def _place(fields: Mapping[str, Any]) -> tuple[str, str | None]:
    return str(Path(fields["img_path"])), fields.get("name")


class _MixInTeachersLabels:
    """A pipeline step that gives the teacher a share of the labelled pixels."""

    def __init__(self, teaching: Teaching, store: ScoreStore) -> None:
        self._keys = {_place(image.info): key for image, key in teaching.labelled}
        self._store, self._weight = store, teaching.label_weight
        self._labels_of = draw_labels if teaching.settings.soft else best_labels

    def __call__(self, fields: dict[str, Any]) -> dict[str, Any]:
        truth = fields["gt_seg_map"]
        pseudo = resized(self._labels_of(self._store.read(self._keys[_place(fields)])), truth.shape)
        is_true = np.random.randint(self._weight + 1, size=truth.shape, dtype=np.uint16) > 0
        mixed = np.where(is_true | (truth == VOID) | (pseudo == VOID), truth, pseudo)
        return fields | dict(gt_seg_map=mixed)


class PseudoLabelledDataset(Dataset[Any]):
    """The labelled images, each ``label_weight`` times, and then the model-labelled ones.

    Without unlabelled images it is the labelled set, whose masks get some of the teacher's labels.
    """

    def __init__(
        self, labelled: Any, teaching: Teaching, store: ScoreStore, scale: TrainingScale
    ) -> None:
        self.labelled, self.metainfo = labelled, labelled.metainfo
        self._images, self._reader = teaching.unlabelled, teaching.reader
        self._store, self._scale = store, scale
        self._labels_of = draw_labels if teaching.settings.soft else best_labels
        self._repeated = len(labelled) * (teaching.label_weight if self._images else 1)
        pipelines = [inner.pipeline.transforms for inner in inner_datasets(labelled)]
        self._augment = Compose([step for step in pipelines[0] if not is_loading_step(step)])
        if (
            self._images
            and hasattr(labelled, "pipeline")
            and labelled not in inner_datasets(labelled)
        ):
            raise InputError(
                f"{type(labelled).__name__} mixes the labelled images alone, so it cannot take "
                "unlabelled ones. Use the dataset inside it, or leave out --unlabelled."
            )
        for steps in () if self._images else pipelines:
            last = max(index for index, step in enumerate(steps) if is_loading_step(step))
            steps.insert(last + 1, _MixInTeachersLabels(teaching, store))

    def __len__(self) -> int:
        return self._repeated + len(self._images)

    def classes_in(self, index: int) -> list[int]:
        """For ``SeededSampler``'s balance."""
        if index < self._repeated:
            if not hasattr(self.labelled, "classes_in"):
                raise InputError("SeededSampler's balance needs one of dau-seg's datasets.")
            return self.labelled.classes_in(index % len(self.labelled))
        labels = best_labels(
            self._store.read(self._images[index - self._repeated].content)[::4, ::4]
        )
        return np.flatnonzero(
            np.bincount(labels.ravel())[:VOID] > _MIN_SHOWN * labels.size
        ).tolist()

    def _model_labelled(self, index: int) -> Any:
        image = self._images[index]
        pixels = self._scale.apply(self._reader.read(image.path, image.page))
        labels = resized(self._labels_of(self._store.read(image.content)), pixels.shape[:2])
        fields = dict(img_path=str(image.path), gt_seg_map=labels, seg_fields=["gt_seg_map"])
        return self._augment(image_fields(pixels) | fields | dict(reduce_zero_label=False))

    def __getitem__(self, index: int) -> Any:
        with seeded_by(index):
            if index < self._repeated:
                return self.labelled[int(index) % len(self.labelled)]
            return self._model_labelled(index - self._repeated)
