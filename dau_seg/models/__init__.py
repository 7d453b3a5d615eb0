"""The networks. Importing registers them, and our conv types, with MMCV and mmseg."""

from .. import _import_mmseg
from ..ops import DAU, AutoDAU
from ..optim import MuonAdamW
from . import _frozen_features, _plugin, _resnet
from ._alexnet import AlexNet
from ._classifier import ImageClassifier, ShallowNet
from ._heads import AlignedFCNHead, DAUContextHead, last_head
from ._hub_backbone import HubBackbone, read_architecture
from ._loss import LabelledCrossEntropy
from ._onednn import onednn_products
from ._onnx_segmentor import cpu_session
from ._plugin import (
    build_model,
    choose_for,
    chosen_entries,
    describe_swap,
    input_bands,
    run_on_image,
    set_swap_type,
    swap_entries,
)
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
