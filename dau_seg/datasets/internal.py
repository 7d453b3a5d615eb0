"""What dau-seg's other packages may use of this one, beside its public names."""

from ..io import Classes, ImageReader
from ._labelled_images import LabelledImage, inner_datasets, is_loading_step, labelled_images
from ._pair_dataset import STOCK_STEPS, PairDataset
from ._pairs import Pair, PairReader
from ._sampler import seeded_by
from ._synthetic import write_synthetic_scenes
from .layouts import split_named

__all__ = [
    "STOCK_STEPS",
    "Classes",
    "ImageReader",
    "LabelledImage",
    "Pair",
    "PairDataset",
    "PairReader",
    "inner_datasets",
    "is_loading_step",
    "labelled_images",
    "seeded_by",
    "split_named",
    "write_synthetic_scenes",
]
