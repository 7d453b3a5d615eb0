"""The images and masks of a built dataset, ours or mmseg's, before any augmentation."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._pair_dataset import PairDataset


def inner_datasets(dataset: Any) -> list[Any]:
    """Those that read files, under wrappers such as ``RepeatDataset``."""
    wrapped = [dataset.dataset] if hasattr(dataset, "dataset") else getattr(dataset, "datasets", ())
    return [inner for part in wrapped for inner in inner_datasets(part)] or [dataset]


def is_loading_step(step: Any) -> bool:
    return type(step).__name__.startswith("Load")


class LabelledImage(NamedTuple):
    dataset: Any
    number: int

    @property
    def info(self) -> dict[str, Any]:
        return self.dataset.get_data_info(self.number)

    @property
    def name(self) -> str:
        return self.info.get("name") or Path(self.info["img_path"]).stem

    @property
    def files(self) -> tuple[Path, Path, str]:
        """The image's file and the mask's, with the name, which tells pages apart."""
        info = self.info
        return Path(info["img_path"]), Path(info.get("seg_map_path") or ""), self.name

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The ``[H, W, bands]`` image, in RGB if it has three, and its labels."""
        fields = self.info
        if isinstance(self.dataset, PairDataset):
            return self.dataset._read(fields["pair"])[:2]
        for step in filter(is_loading_step, self.dataset.pipeline.transforms):
            fields = step(fields)
        image = np.atleast_3d(fields["img"])
        image = image[..., ::-1] if image.shape[2] == 3 else image
        return np.ascontiguousarray(image, np.uint8), fields["gt_seg_map"]


def labelled_images(dataset: Any) -> list[LabelledImage]:
    return [LabelledImage(d, number) for d in inner_datasets(dataset) for number in range(len(d))]
