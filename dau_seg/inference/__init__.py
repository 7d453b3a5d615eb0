"""Predicting with a checkpoint, without its dataset."""

from .. import _import_mmseg
from ._files import predict, predict_files
from ._folding import fold_batch_norms
from ._network import Network, load_model, swaps_channels
from ._scale import Scaler, build_steps, can_resize_inside, check_scale, resized
from ._scores import BAND_VALUES, Piece, View, label_image, view_logits
from ._segmenter import Segmenter
from ._sources import Picture, read_picture
from ._threads import in_background
from ._tiles import choose_tilings, most_pixels_of

__all__ = ["Segmenter", "predict", "predict_files"]
