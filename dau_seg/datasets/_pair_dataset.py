"""The base class of the segmentation datasets, and reading any dataset without augmentation."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mmengine.dataset import Compose
from mmseg.datasets import BaseSegDataset
from mmseg.structures import SegDataSample
from torch.utils.data import get_worker_info

from .._entries import type_name
from ..errors import InputError
from ..io import VOID, Classes, Fault, ImageReader, MaskReader, check_choice, data_error, option
from ._pairs import Pair, PairReader, Sample
from ._sampler import seeded_by

# mmseg's inferencer knows the loading steps by these names, so configs keep them.
STOCK_STEPS = {"LoadImageFromFile": "LoadImage", "LoadAnnotations": "LoadMask"}


def not_found(what: Path | str, layout: str) -> InputError:
    return data_error(
        "missing_file", what, f"not found. Point --data-root at a folder that holds:\n{layout}"
    )


def _with_our_loading_steps(step: Any) -> Any:
    """Plain loading steps pass on what the dataset has decoded. With options, they stay mmseg's."""
    if isinstance(step, list | tuple):
        return [_with_our_loading_steps(inner) for inner in step]
    if not isinstance(step, Mapping):
        return step
    if type_name(step) == "LoadAnnotations" and step.get("reduce_zero_label"):
        raise InputError(
            "LoadAnnotations has reduce_zero_label=True, but this dataset's labels are classes "
            "already. Remove it. If 0 is void in your masks, list the classes' values with "
            f"{option('mask_values', '[1,2,...]')}."
        )
    if len(step) == 1 and type_name(step) in STOCK_STEPS:
        return dict(type=STOCK_STEPS[type_name(step)])
    if "transforms" in step:
        return dict(step, transforms=_with_our_loading_steps(step["transforms"]))
    return step


class PairDataset(BaseSegDataset):
    """Images with masks. A subclass implements ``find_classes`` and ``find_pairs``.

    Args:
        data_root: The folder that ``--data-root`` names.
        split: The name of the split.
        mask_format, label_255, mask_frame, mask_threshold, mask_levels, mask_void: For masks that
            could be read in two ways; see docs/data.md.
        value_range, bands, tiff_pages, channel_files: For 16-bit and multi-band images; see there.
        is_own_range: Whether the user gave ``value_range``. A run stores it.
        leaks: With "refuse", no copy of a training image is scored. With "warn", they are.
        cache_megabytes: For decoded files. A loader's workers share this budget.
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
        mask_threshold: float | None = None,
        mask_levels: Sequence[float] | None = None,
        mask_void: float | Sequence[float] | None = None,
        value_range: Sequence[Any] | str | None = "auto",
        bands: Sequence[int] | None = None,
        tiff_pages: str = "images",
        channel_files: int = 1,
        is_own_range: bool = False,
        leaks: str = "refuse",
        cache_megabytes: int = 0,
        pipeline: Sequence[Any] = (),
        indices: int | Sequence[int] | None = None,
        test_mode: bool = False,
        lazy_init: bool = False,
    ) -> None:
        check_choice("leaks", leaks, ("refuse", "warn"))
        self.root, self.split, self.leaks = Path(data_root), str(split), leaks
        self.listing_faults: list[Fault] = []
        self.notes: list[str] = []  # what was recognised
        self.warnings: list[str] = []
        self.void_source = ""  # where annotations are drawn: what is void in them
        self.other_splits: dict[str, list[Pair]] = {}  # in which the check looks for copies
        self.inferred: dict[str, Any] = {}  # options that were inferred from the files
        self.mask_options: dict[str, Any] = dict(
            mask_format=mask_format,
            label_255=label_255,
            mask_threshold=mask_threshold,
            mask_levels=mask_levels,
            mask_void=mask_void,
        )
        self.is_range_given = value_range != "auto"
        self.images = ImageReader.of(
            dict(
                value_range=value_range,
                bands=bands,
                tiff_pages=tiff_pages,
                channel_files=channel_files,
                is_own_range=is_own_range,
            )
        )
        classes = self.find_classes()
        self.reader = PairReader(MaskReader(classes, **self.mask_options), self.images, mask_frame)
        self._pairs: list[Pair] = []
        self._cache: dict[int, Sample] = {}
        self._cache_room = cache_megabytes << 20
        super().__init__(
            metainfo=dict(classes=classes.names, palette=classes.palette),
            pipeline=_with_our_loading_steps(pipeline),
            indices=indices,
            test_mode=test_mode,
            lazy_init=lazy_init,
            serialize_data=False,
        )

    @property
    def is_strict(self) -> bool:
        """False for a run whose release only warned of leaks and misread files."""
        return self.inferred.get("revision", 3) >= 3

    def leave_out(self, names: Collection[str]) -> None:
        self.data_list: list[Any] = [info for info in self.data_list if info["name"] not in names]

    def set_pipeline(self, pipeline: Sequence[Any]) -> None:
        self.pipeline = Compose(_with_our_loading_steps(pipeline))

    def find_classes(self) -> Classes:
        raise NotImplementedError

    def find_pairs(self) -> list[Pair]:
        """List the split. Faults that leave the rest usable go to ``self.listing_faults``."""
        raise NotImplementedError

    @property
    def pairs(self) -> list[Pair]:
        self.full_init()
        return [self._pairs[info["pair"]] for info in self.data_list]

    def load_data_list(self) -> list[dict[str, Any]]:
        self._pairs = self.find_pairs()
        return [
            dict(name=pair.name, img_path=str(pair.image), seg_map_path=str(pair.mask), pair=index)
            | dict(seg_fields=[], label_map=None, reduce_zero_label=False)
            for index, pair in enumerate(self._pairs)
        ]

    def _read(self, index: int) -> Sample:
        sample = self._cache.get(index)
        if sample is None:
            sample = self.reader.read(self._pairs[index])
            workers = getattr(get_worker_info(), "num_workers", 1)  # each has a copy of the cache
            size = workers * (sample.image.nbytes + sample.labels.nbytes)
            if size <= self._cache_room:
                self._cache[index] = sample
                self._cache_room -= size
        return sample

    def classes_in(self, index: int) -> list[int]:
        """The labels in an image's mask, without void."""
        labels = self._read(self.get_data_info(index)["pair"]).labels
        return np.flatnonzero(np.bincount(labels.ravel())[:VOID]).tolist()

    def prepare_data(self, idx: int) -> Any:
        # The two are read together, because a photo's EXIF orientation may turn its mask as well.
        info = self.get_data_info(idx)
        name, info["decoded"] = info["name"], self._read(info["pair"])
        packed = self.pipeline(info)
        samples = packed.get("data_samples") if isinstance(packed, dict) else None
        for sample in samples if isinstance(samples, list) else [samples]:
            if isinstance(sample, SegDataSample):
                sample.set_metainfo(dict(pair_name=name))  # pages and subfolders share a stem
        return packed

    def __getitem__(self, idx: int) -> Any:
        with seeded_by(idx):
            return super().__getitem__(int(idx))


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
