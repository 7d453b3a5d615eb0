"""PASCAL VOC with the Semantic Boundaries Dataset (SBD), as their archives unpack."""

from pathlib import Path
from typing import Any

from mmseg.datasets import PascalVOCDataset
from mmseg.registry import DATASETS

from ..errors import brief
from ..io import Classes, data_error, list_images, read_classes, read_ids, stem, voc_colour
from ._pair_dataset import PairDataset, not_found
from ._pairs import Pair

AUG_MASKS = "SegmentationClassAug"  # SBD's masks as PNG files, beside VOC's own
AUG_LISTS = "trainaug", "train_aug", "aug"
_LAYOUT = """\
  VOCdevkit/VOC2011/          (or VOC2012; either may be under TrainVal/)
    ImageSets/Segmentation/{train,val}.txt  JPEGImages/  SegmentationClass/
and SBD in one of these forms:
  benchmark_RELEASE/dataset/  (or VOCdevkit/VOCaug/dataset/)
    train.txt  img/  cls/
  VOCdevkit/VOC2012/
    ImageSets/Segmentation/trainaug.txt (or aug.txt)  SegmentationClassAug/
VOC is VOCtrainval_25-May-2011.tar from http://host.robots.ox.ac.uk/pascal/VOC/voc2011/
SBD is benchmark.tgz from https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/\
semantic_contours/"""


def voc_classes() -> Classes:
    names = tuple(PascalVOCDataset.METAINFO["classes"])
    return Classes(names, tuple(map(voc_colour, range(len(names)))))


def read_voc_ids(path: Path) -> list[str]:
    """Some of the published lists give each image's and mask's path in place of its id."""
    return list(dict.fromkeys(Path(word).stem if "/" in word else word for word in read_ids(path)))


def _aug_list(voc: Path) -> Path | None:
    paths = (voc / "ImageSets" / "Segmentation" / f"{name}.txt" for name in AUG_LISTS)
    return next((path for path in paths if path.is_file() and (voc / AUG_MASKS).is_dir()), None)


@DATASETS.register_module()
class VOCSBDDataset(PairDataset):
    """VOC (Everingham et al.) and SBD (Hariharan et al.). VOC's mask wins where both have one.

    SBD is read from the first of ``benchmark_RELEASE``, ``SegmentationClassAug`` and ``VOCaug``.

    Splits:
        ``train``: VOC train and SBD train, or the list that comes with ``SegmentationClassAug``.
        ``val``: VOC val without those images.
        ``sbd_NAME``: SBD's list of that name alone. Any other: VOC's list of that name.

    Args:
        sbd: False for data in VOC's layout that comes without SBD.
        class_file: A ``classes.txt`` under the root, for other classes than VOC's.
    """

    def __init__(
        self, data_root: str, split: str, *, sbd: bool = True, class_file: str = "", **kwargs: Any
    ) -> None:
        root = Path(data_root)
        tops = "VOCdevkit", "TrainVal/VOCdevkit", ""
        folders = [*(root / top / year for year in ("VOC2011", "VOC2012") for top in tops), root]
        found = [folder for folder in folders if (folder / "ImageSets" / "Segmentation").is_dir()]
        if not found:
            raise not_found(folders[0] / "ImageSets" / "Segmentation", _LAYOUT)
        self._voc, self._sbd = found[0], root / "benchmark_RELEASE" / "dataset"
        self._extra_list: Path | None = None
        if sbd and not self._sbd.is_dir():
            self._voc = next(filter(_aug_list, found), found[0])
            self._extra_list = _aug_list(self._voc)
            if (beside := self._voc.absolute().parent / "VOCaug" / "dataset").is_dir():
                self._sbd = beside
        self._with_sbd, self._class_file = sbd, class_file
        # The published splits are kept as they are, whatever they have in common.
        kwargs.setdefault("leaks", "warn")
        super().__init__(data_root, split, **kwargs)

    def find_classes(self) -> Classes:
        return read_classes(self.root / self._class_file) if self._class_file else voc_classes()

    def _listed(self, name: str) -> set[str]:
        if name.startswith("sbd_"):
            path = self._sbd / f"{name.removeprefix('sbd_')}.txt"
        else:
            path = self._voc / "ImageSets" / "Segmentation" / f"{name}.txt"
        if not path.is_file():
            raise not_found(path, _LAYOUT)
        return set(read_voc_ids(path))

    def _ids(self) -> set[str]:
        if self.split not in ("train", "val"):
            return self._listed(self.split)
        extra_name = self._extra_list.stem if self._extra_list else "sbd_train"
        extra = self._listed(extra_name) if self._with_sbd else set()
        train, val = self._listed("train") | extra, self._listed("val") - extra
        if train & val:
            raise data_error(
                "duplicate_image",
                self._voc / "ImageSets" / "Segmentation",
                f"{brief(sorted(train & val))} in both "
                "train.txt and val.txt, which would inflate the score. Keep each id in one.",
            )
        return train if self.split == "train" else val

    def find_pairs(self) -> list[Pair]:
        def index(folder: Path) -> dict[str, Path]:
            return {stem(path): path for path in list_images(folder)} if folder.is_dir() else {}

        images = index(self._sbd / "img") | index(self._voc / "JPEGImages")
        masks = {path.stem: path for path in (self._sbd / "cls").glob("*.mat")}
        masks |= index(self._voc / AUG_MASKS) if self._extra_list else {}
        masks |= index(self._voc / "SegmentationClass")
        # A listed file that is absent keeps its usual path, for the data check to report.
        return [
            Pair(
                name,
                images.get(name, self._voc / "JPEGImages" / f"{name}.jpg"),
                masks.get(name, self._voc / "SegmentationClass" / f"{name}.png"),
            )
            for name in sorted(self._ids())
        ]
