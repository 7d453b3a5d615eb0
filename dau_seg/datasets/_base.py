"""What the segmentation datasets share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mmseg.datasets import BaseSegDataset

from ..errors import InputError
from ._classes import Classes
from ._masks import MaskReader, Sample


class Pair(NamedTuple):
    name: str
    image: Path
    mask: Path


def missing(what: Path | str, layout: str) -> InputError:
    return InputError(f"{what}: not found. Point --data-root at a folder that holds:\n{layout}")


class PairDataset(BaseSegDataset):
    """Images with masks. A subclass says what its classes are and where a split's files lie.

    Args:
        data_root: The folder that ``--data-root`` names.
        split: The name of the split.
        mask_format, label_255, mask_frame: Settle masks that could be read in two ways;
            see docs/data.md.
        cache_megabytes: Each loader process keeps up to this much of the decoded files.
        pipeline, indices, test_mode, lazy_init: As in mmseg's ``BaseSegDataset``.
    """

    def __init__(
        self,
        data_root: str,
        split: str,
        *,
        mask_format: str = "auto",
        label_255: str = "auto",
        mask_frame: str = "auto",
        cache_megabytes: int = 0,
        pipeline: Sequence[Any] = (),
        indices: int | Sequence[int] | None = None,
        test_mode: bool = False,
        lazy_init: bool = False,
    ) -> None:
        self.root, self.split = Path(data_root), str(split)
        classes = self.find_classes()
        self.reader = MaskReader(classes, mask_format, label_255, mask_frame)
        self.listing_faults: list[str] = []
        self._cache: dict[str, Sample] = {}
        self._cache_room = cache_megabytes << 20
        super().__init__(
            metainfo=dict(classes=classes.names, palette=classes.palette),
            pipeline=list(pipeline),
            indices=indices,
            test_mode=test_mode,
            lazy_init=lazy_init,
            serialize_data=False,
        )

    def find_classes(self) -> Classes:
        raise NotImplementedError

    def find_pairs(self) -> list[Pair]:
        """List the split. Faults that leave the rest usable go to ``self.listing_faults``."""
        raise NotImplementedError

    @property
    def pairs(self) -> list[Pair]:
        return [
            Pair(d["name"], Path(d["img_path"]), Path(d["seg_map_path"])) for d in self.data_list
        ]

    def load_data_list(self) -> list[dict[str, Any]]:
        return [
            dict(name=name, img_path=str(image), seg_map_path=str(mask), seg_fields=[])
            | dict(label_map=None, reduce_zero_label=False)
            for name, image, mask in self.find_pairs()
        ]

    def _read(self, image_path: str, mask_path: str) -> Sample:
        sample = self._cache.get(image_path)
        if sample is None:
            sample = self.reader.read_sample(Path(image_path), Path(mask_path))
            size = sample.image.nbytes + sample.labels.nbytes
            if size <= self._cache_room:
                self._cache[image_path] = sample
                self._cache_room -= size
        return sample

    def prepare_data(self, idx: int) -> Any:
        # The two are read together, because a photo's EXIF orientation may turn its mask as well.
        info = self.get_data_info(idx)
        info["decoded"] = self._read(info["img_path"], info["seg_map_path"])
        return self.pipeline(info)
