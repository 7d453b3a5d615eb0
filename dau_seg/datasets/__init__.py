"""Datasets, their check and their plan. Importing registers them and our steps with mmseg."""

from .. import _import_mmseg
from ..io import Classes
from . import _transforms
from ._camvid import CamVidDataset
from ._check import Report, check_datasets
from ._classification import CIFAR10Dataset, ClassFolderDataset
from ._duplicates import find_copies, image_facts
from ._folder_dataset import FolderDataset
from ._pair_dataset import (
    STOCK_STEPS,
    LabelledImage,
    PairDataset,
    inner_datasets,
    is_loading_step,
    labelled_images,
)
from ._pairs import Pair
from ._planning import Plan, check_plan_keys, describe_plan, make_plan, measure_dataset
from ._sampler import seeded_by
from ._synthetic import write_synthetic_scenes
from ._transforms import by_bands, image_fields
from ._voc import VOCSBDDataset
from .layouts import names_masks, split_in, split_named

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
