"""Datasets, and the one place where users' files are read. Importing registers them with mmseg."""

from .. import _toolbox  # noqa: F401
from . import _patches, _transforms  # noqa: F401
from ._camvid import CamVidDataset
from ._classification import CIFAR10Dataset, ClassFolderDataset
from ._folders import FolderDataset
from ._voc import VOCSBDDataset

__all__ = [
    "CIFAR10Dataset",
    "CamVidDataset",
    "ClassFolderDataset",
    "FolderDataset",
    "VOCSBDDataset",
]
