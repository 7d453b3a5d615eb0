"""From a network's logits to labels, probabilities and an uncertainty, a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..models import last_head
from ._network import normalise
from ._sources import Picture
from ._tiles import Span, Tiling, spans

BAND_VALUES = 1 << 26  # the most scores held at the image's full size
_FLIPPED_AXES = dict(horizontal=(3,), vertical=(2,), diagonal=(2, 3))
Resize = Callable[[Tensor], Tensor]
_SAMPLED_PIXELS = 20_000
_SURE_SHARE = 0.05  # of the image: a class that is expected on so much of it counts in full


class View(NamedTuple):
    """One way in which a network sees an image or a tile."""

    image: Tensor  # [bands, H, W], prepared but not normalised
    flip: str | None = None  # the direction in which it has been flipped


def batch_logits(model: Any, images: Sequence[Tensor]) -> Tensor:
    """``[N, classes, H, W]``, for prepared images of one size."""
    _, height, width = images[0].shape
    return model.inference(*normalise(model, images))[..., :height, :width].float()


def view_logits(model: Any, view: View) -> Tensor:
    """``[1, classes, H, W]``, flipped back."""
    logits = batch_logits(model, [view.image])
    return logits.flip(_FLIPPED_AXES[view.flip]) if view.flip else logits


def at_size(model: Any, size: Sequence[int], logits: Tensor) -> Tensor:
    if logits.shape[2:] == tuple(size):
        return logits
    return F.interpolate(logits, size, mode="bilinear", align_corners=model.align_corners)


def _bands(down: Span, across: Span, classes: int) -> Iterator[tuple[slice, Resize]]:
    """A tile's rows in the image, a few at a time, with what resizes its logits to them."""

    def read(grid: Tensor, logits: Tensor) -> Tensor:
        return F.grid_sample(logits, grid.to(logits), padding_mode="border", align_corners=False)

    top = down.pixels.start
    for band in down.grid.split(max(1, BAND_VALUES // (len(across.grid) * classes))):
        grid = torch.stack(torch.meshgrid(across.grid, band, indexing="xy"), -1)[None]
        yield slice(top, top + len(band)), partial(read, grid)
        top += len(band)


def _pieces(
    model: Any,
    logits_of: Callable[[slice, slice], Iterable[Tensor]],
    prepared: Sequence[int],
    size: Sequence[int],
    tilings: Sequence[Tiling | None],
) -> Iterator[tuple[slice, slice, Iterator[Tensor]]]:
    """Rows and columns of the image, with each view's logits there."""

    if not any(tilings) and size[0] * size[1] * model.num_classes <= BAND_VALUES:
        everything = slice(None), slice(None)
        yield *everything, map(partial(at_size, model, size), logits_of(*everything))
        return
    axes = (spans(prepared[i], size[i], tilings[i], model.align_corners) for i in (0, 1))
    for down, across in product(*axes):
        views = list(logits_of(down.window, across.window))
        for rows, resize in _bands(down, across, model.num_classes):
            yield rows, across.pixels, map(resize, views)
        views.clear()  # before the next tile's are made


def _as_probabilities(logits: Tensor) -> Tensor:
    return logits.sigmoid() if len(logits) == 1 else logits.softmax(0)


def _mean_probabilities(views: Iterable[Tensor]) -> Tensor:
    total, count = torch.zeros(()), 0
    for logits in views:
        total, count = total + _as_probabilities(logits[0]), count + 1
    return total / count


def _best(scores: Tensor) -> Tensor:
    """As ``argmax(0)``, which a CPU does a value at a time."""
    if not scores.is_cpu or len(scores) > 255 or not scores.is_contiguous():
        return scores.argmax(0)
    countdown = torch.arange(len(scores), 0, -1, dtype=torch.uint8).view(-1, 1, 1)
    is_best = torch.from_numpy(scores.numpy() == scores.amax(0).numpy())
    return (len(scores) - (is_best.view(torch.uint8) * countdown).amax(0)) % len(scores)


class Piece(NamedTuple):
    """The scores of a part of an image."""

    rows: slice
    columns: slice
    scores: Tensor  # [classes, h, w]; a binary head has one map
    are_logits: bool

    def probabilities(self) -> Tensor:
        scores = _as_probabilities(self.scores) if self.are_logits else self.scores
        return torch.cat([1 - scores, scores]) if len(scores) == 1 else scores


def _label_dtype(model: Any) -> type:
    return np.uint8 if model.num_classes <= 256 else np.uint16


def _labels(model: Any, piece: Piece) -> Tensor:
    if len(piece.scores) == 1:
        return piece.probabilities()[1] > last_head(model).threshold
    return _best(piece.scores).to(torch.uint8 if model.num_classes <= 256 else torch.int32)


def label_batch(model: Any, logits: Tensor) -> tuple[np.ndarray, list[Piece]]:
    """The ``[N, H, W]`` labels, in one copy from the device, and each image's scores."""
    pieces = [Piece(slice(None), slice(None), scores, are_logits=True) for scores in logits]
    labels = torch.stack([_labels(model, piece) for piece in pieces])
    return labels.cpu().numpy().astype(_label_dtype(model), copy=False), pieces


@torch.no_grad()
def label_image(
    model: Any,
    logits_of: Callable[[slice, slice], Iterable[Tensor]],
    prepared: Sequence[int],
    size: Sequence[int],
    tilings: Sequence[Tiling | None],
    *,
    has_several_views: bool = False,
    readers: Sequence[Callable[[Piece], None]] = (),
) -> np.ndarray:
    """The ``[H, W]`` labels of an image of ``size``, which the network sees at ``prepared``.

    Args:
        logits_of: Each view's logits, for these rows and columns of the prepared image.
        readers: Get each piece's scores, which are never held whole.
    """
    labels: np.ndarray = np.empty(size, _label_dtype(model))
    for rows, columns, views in _pieces(model, logits_of, prepared, size, tilings):
        scores = _mean_probabilities(views) if has_several_views else next(views)[0]
        piece = Piece(rows, columns, scores, are_logits=not has_several_views)
        labels[rows, columns] = _labels(model, piece).cpu().numpy()
        for read in readers:
            read(piece)
    return labels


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
