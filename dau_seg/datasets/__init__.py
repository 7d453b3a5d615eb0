"""Datasets, and the one place where users' files are read. Importing registers them with mmseg."""

from .. import _import_mmseg, transforms  # noqa: F401
from ._camvid import CamVidDataset
from ._classification import CIFAR10Dataset, ClassFolderDataset
from ._folder_dataset import FolderDataset
from ._voc import VOCSBDDataset

__all__ = [
    "CIFAR10Dataset",
    "CamVidDataset",
    "ClassFolderDataset",
    "FolderDataset",
    "VOCSBDDataset",
]
