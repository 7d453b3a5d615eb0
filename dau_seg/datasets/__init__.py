"""The datasets. Importing registers them, and our pipeline steps, with mmseg."""

from .. import _import_mmseg, transforms  # noqa: F401
from ..io import Classes
from ._camvid import CamVidDataset
from ._classification import CIFAR10Dataset, ClassFolderDataset
from ._folder_dataset import FolderDataset
from ._pair_dataset import PairDataset
from ._pairs import Pair
from ._voc import VOCSBDDataset

__all__ = [
    "CIFAR10Dataset",
    "CamVidDataset",
    "ClassFolderDataset",
    "Classes",
    "FolderDataset",
    "Pair",
    "PairDataset",
    "VOCSBDDataset",
]
