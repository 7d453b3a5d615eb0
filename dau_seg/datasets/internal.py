"""What dau-seg's other packages may use of this one, beside its public names."""

from ._base import STOCK_STEPS, PairDataset
from ._check import Report, check_datasets
from ._classes import VOID, Classes
from ._drawing import colour_labels, overlay, save_picture, viewable
from ._fingerprint import Fingerprint, fingerprint
from ._images import ImageReader
from ._inspection import digest
from ._listing import find_images, page_name
from ._pairs import Pair
from ._raster import Raster
from ._seeding import generators_kept, get_generators, seed_generators, set_generators
from ._synthetic import generate
from ._transforms import image_fields

__all__ = [
    "STOCK_STEPS",
    "VOID",
    "Classes",
    "Fingerprint",
    "ImageReader",
    "Pair",
    "PairDataset",
    "Raster",
    "Report",
    "check_datasets",
    "colour_labels",
    "digest",
    "find_images",
    "fingerprint",
    "generate",
    "generators_kept",
    "get_generators",
    "image_fields",
    "overlay",
    "page_name",
    "save_picture",
    "seed_generators",
    "set_generators",
    "viewable",
]
