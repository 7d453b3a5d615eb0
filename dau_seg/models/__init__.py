"""The networks. Importing registers them, and our conv types, with MMCV and mmseg."""

from .. import _import_mmseg  # noqa: F401
from ..ops.internal import DAU, AutoDAU
from ..optim import MuonAdamW
from . import _frozen_features, _muon, _plugin, _preprocessor, _resnet, _swap  # noqa: F401
from ._alexnet import AlexNet
from ._classifier import ImageClassifier, ShallowNet
from ._heads import AlignedFCNHead, DAUContextHead
from ._hub_backbone import HubBackbone
from ._loss import LabelledCrossEntropy
from ._unet import UNetEncoder, UNetHead

__all__ = [
    "DAU",
    "AlexNet",
    "AlignedFCNHead",
    "AutoDAU",
    "DAUContextHead",
    "HubBackbone",
    "ImageClassifier",
    "LabelledCrossEntropy",
    "MuonAdamW",
    "ShallowNet",
    "UNetEncoder",
    "UNetHead",
]
