"""What dau-seg's other packages may use of this one, beside its public names."""

from ..io import Classes, ImageReader
from ._pair_dataset import STOCK_STEPS, PairDataset
from ._pairs import Pair, PairReader
from ._synthetic import write_synthetic_scenes

__all__ = [
    "STOCK_STEPS",
    "Classes",
    "ImageReader",
    "Pair",
    "PairDataset",
    "PairReader",
    "write_synthetic_scenes",
]
