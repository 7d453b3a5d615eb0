"""What may be read from an image's scores while it is labelled."""

import numpy as np
import torch

from ._scores import Piece
from ._sources import Picture

_SAMPLED_PIXELS = 20_000
_SURE_SHARE = 0.05  # of the image: a class that is expected on so much of it counts in full


class Probabilities:
    """Fills a ``[classes, H, W]`` array, which may be a file. Where there is no data, with 0."""

    def __init__(self, picture: Picture, array: np.ndarray) -> None:
        self._missing, self.array = picture.missing, array

    def __call__(self, piece: Piece) -> None:
        values = piece.probabilities().cpu().numpy()
        if self._missing is not None:
            values = values * ~self._missing[piece.rows, piece.columns]
        self.array[:, piece.rows, piece.columns] = values


class Uncertainty:
    """The share of an image's mIoU that the network itself expects to miss.

    The probabilities stand in for the truth. Unlike a mean over pixels, this gives a doubtful
    small object the weight that it has in the score.
    """

    def __init__(self, picture: Picture) -> None:
        height, width = picture.pixels.shape[:2]
        self._step = max(1, int((height * width / _SAMPLED_PIXELS) ** 0.5))
        self._missing = picture.missing
        self._pieces: list[Piece] = []  # of sampled pixels, on the device until they are needed

    def __call__(self, piece: Piece) -> None:
        scores = piece.scores[:, :: self._step, :: self._step].clone()
        self._pieces.append(piece._replace(scores=scores))

    def _sums(self, piece: Piece) -> torch.Tensor:
        """By class: the expected hits, the predicted and the expected pixels."""
        shares, step = piece.probabilities().flatten(1).cpu().double(), self._step
        if self._missing is not None:
            missing = self._missing[piece.rows, piece.columns][::step, ::step]
            shares = shares[:, torch.from_numpy(~missing.ravel())]
        best, label = shares.max(0)
        counts = [label.bincount(weights, len(shares)).double() for weights in (best, None)]
        return torch.stack([*counts, shares.sum(1)])

    @property
    def value(self) -> float:
        hits, predicted, expected = torch.stack(list(map(self._sums, self._pieces))).sum(0)
        if not predicted.sum():
            return 0.0
        weights = (expected / (_SURE_SHARE * predicted.sum())).clamp(max=1) * (predicted > 0)
        iou = hits / (predicted + expected - hits).clamp(min=1e-9)
        return float(1 - (weights * iou).sum() / weights.sum())
