"""From an image of any size to its labels, in bounded memory. Internal."""

from ._predictor import Prediction, Predictor
from ._readers import Probabilities, Uncertainty
from ._resizing import can_resize_inside, resized
from ._scale import Scaler, check_scale
from ._scores import BAND_VALUES, Piece, View, label_image, view_logits
from ._sources import Picture, is_batch, pictures, read_picture
from ._threads import in_background
from ._tiles import choose_tilings

__all__ = [
    "BAND_VALUES",
    "Picture",
    "Piece",
    "Prediction",
    "Predictor",
    "Probabilities",
    "Scaler",
    "Uncertainty",
    "View",
    "can_resize_inside",
    "check_scale",
    "choose_tilings",
    "in_background",
    "is_batch",
    "label_image",
    "pictures",
    "read_picture",
    "resized",
    "view_logits",
]
