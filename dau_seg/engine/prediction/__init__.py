"""From an image of any size to its labels, in bounded memory. Internal."""

from ._predictor import Predictor
from ._readers import Probabilities, Uncertainty
from ._scale import Scaler, check_scale
from ._scores import BAND_VALUES, Piece, View, label_image, view_logits
from ._sources import Picture, is_batch, pictures, read_picture
from ._tiles import choose_tilings

__all__ = [
    "BAND_VALUES",
    "Picture",
    "Piece",
    "Predictor",
    "Probabilities",
    "Scaler",
    "Uncertainty",
    "View",
    "check_scale",
    "choose_tilings",
    "is_batch",
    "label_image",
    "pictures",
    "read_picture",
    "view_logits",
]
