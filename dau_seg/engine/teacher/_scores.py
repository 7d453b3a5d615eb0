"""A teacher's scores for one image, and the labels that are drawn from them.

Labels are drawn anew at each step, pixel by pixel. On average a student's own loss on them is its
loss on the scores, so any pipeline and any head can be taught as they are.
"""

from collections.abc import Sequence

import cv2
import numpy as np
import torch

from ...io import VOID
from ..prediction import Piece

_LEVELS = 15  # of a probability: few, so that the files are small
_LEAST_SECOND = 0.15  # below it a second class would be drawn as rare specks
# A class is drawn with the square of its probability, as if two draws had to agree. So a pixel at
# even odds counts half as much as a sure one, and is void otherwise.
_CHANCES = (255 * np.minimum(np.arange(256) / _LEVELS, 1) ** 2).round().astype(np.uint8)


class TopTwo:
    """Fills ``scores``, ``[H, W, 4]`` uint8: the two likeliest classes, and their probabilities.

    Args:
        labels: The student's label for each of the teacher's classes.
    """

    def __init__(self, size: Sequence[int], labels: Sequence[int]) -> None:
        self.scores, self._labels = np.zeros((*size, 4), np.uint8), torch.tensor(labels)

    def __call__(self, piece: Piece) -> None:
        shares, classes = piece.probabilities().movedim(0, 2).contiguous().topk(2)
        shares, classes = shares.cpu(), classes.cpu()
        is_sure = shares[..., 1] < _LEAST_SECOND
        shares[..., 1][is_sure], classes[..., 1][is_sure] = 0, classes[..., 0][is_sure]
        maps = torch.cat([self._labels[classes], (_LEVELS * shares).round()], 2)
        self.scores[piece.rows, piece.columns] = maps.byte().numpy()


def best_labels(scores: np.ndarray) -> np.ndarray:
    return np.where(scores[..., 2] > 0, scores[..., 0], np.uint8(VOID))


def draw_labels(scores: np.ndarray) -> np.ndarray:
    """With NumPy's global generator, like the rest of a pipeline."""
    first, second, *shares = cv2.split(scores)
    for_first, for_second = (cv2.LUT(share, _CHANCES) for share in shares)
    luck = np.random.randint(255, size=first.shape, dtype=np.uint8)
    labels = np.where(luck < cv2.add(for_first, for_second), second, np.uint8(VOID))
    return np.where(luck < for_first, first, labels)


def resized(maps: np.ndarray, size: Sequence[int]) -> np.ndarray:
    if maps.shape[:2] == tuple(size):
        return maps
    return cv2.resize(maps, (size[1], size[0]), interpolation=cv2.INTER_NEAREST_EXACT)
