"""The networks. Importing registers them, and the conv type ``"DAU"``, with MMCV and mmseg."""

from .. import _toolbox  # noqa: F401
from ._alexnet import AlexNet
from ._classifier import ImageClassifier, ShallowNet
from ._heads import AlignedFCNHead, DAUContextHead
from ._loss import LabelledCrossEntropy
from ._plugin import DAU

__all__ = [
    "DAU",
    "AlexNet",
    "AlignedFCNHead",
    "DAUContextHead",
    "ImageClassifier",
    "LabelledCrossEntropy",
    "ShallowNet",
]
