"""A trained segmenter, ready for any image."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.device import get_device
from torch import Tensor
from torch.nn import functional as F

from .._console import say, warn
from ..engine.network import Network, fold_batch_norms
from ..engine.weights import Checkpoint, image_steps, tta_steps
from ..errors import InputError
from ..io import VOID, data_error
from ..transforms import image_fields
from ._scale import Scaler, check_scale, composed
from ._sources import Picture, is_batch, pictures
from ._tiles import Tiling, spans

_MOST_PIXELS_AT_ONCE = 4_500_000  # a little over 2048x2048
_BAND_VALUES = 1 << 26  # the most scores held at the image's full size
Piece = tuple[slice, slice, Tensor]  # rows, columns, and the [classes, h, w] scores there


class Segmenter:
    """Loads a checkpoint once, and gives the labels that ``dau-seg test`` scores.

    An image may be a path, a PIL image, an ``[H, W, 3]`` uint8 RGB array, or a ``[3, H, W]`` tensor
    of uint8 or of floats from 0 to 1. For a run on 16-bit or multi-band images, it holds the values
    and bands that the run's files did. A list gives a list; a batch or a file of pages, a stack.

    Args:
        checkpoint: A file or a URL.
        config: A config file to use instead of the checkpoint's own. mmseg's checkpoints need it.
        device: By default a GPU, if there is one.
        scale: ``"shrink"`` brings a large image to the training images' size, which suits a better
            camera. ``"keep"`` resizes by the factor that they had, which suits a mosaic.
            ``"auto"`` is ``"keep"`` for an image much larger than those, and says so. Or a factor.
        tta: Average over the scales and flips of the config's ``tta_pipeline``. Without one, and
            for tiles, over the image and its mirror image.

    Attributes:
        classes: The names, by label.
        palette: An RGB colour for each.

    Example:
        >>> segmenter = Segmenter("run/iter_2400.pth")
        >>> labels = segmenter("photo.jpg")
        >>> segmenter.classes[labels[0, 0]]
    """

    def __init__(
        self,
        checkpoint: str | Path,
        *,
        config: str | Path | None = None,
        device: str | torch.device | None = None,
        scale: str | float = "auto",
        tta: bool = False,
    ) -> None:
        check_scale(scale)
        if not isinstance(checkpoint, str | Path):
            raise InputError(f"checkpoint is a {type(checkpoint).__name__}. Give a file's path.")
        opened = Checkpoint.open(checkpoint)
        self._network = network = Network.load(opened, config and str(config))  # type: ignore[arg-type]
        if not network.is_segmenter:
            raise InputError(f"{checkpoint}: is a classifier. Give a segmenter's checkpoint.")
        fold_batch_norms(network.model)
        network.model.requires_grad_(False).to(device or get_device())
        self.classes, self.palette = network.classes, network.palette
        self._reader, self._scaler = network.reader, Scaler(network, opened.inferred.get("images"))
        self._scale, self._tta, self._has_noted = scale, tta, False
        steps = tta_steps(network.config, None if config else opened) if tta else []
        self._tta_steps = composed(steps) if steps else None

    def __call__(self, image: Any) -> Any:
        """The ``[H, W]`` labels; uint8 for up to 256 classes. 255 marks a file's no-data."""
        return self._for_each(image, self._labels)

    def probabilities(self, image: Any) -> Any:
        """Each class's probability at each pixel, as ``[classes, H, W]`` float32."""
        return self._for_each(image, self._probabilities)

    def _identity(self) -> str:
        """Changes whenever the labels might."""
        network, reader = self._network, self._reader
        state = {key: value.cpu() for key, value in network.model.state_dict().items()}
        weights = Checkpoint(Path(), dict(state_dict=state)).fingerprint()
        return f"{weights} {network.config.get('model')} {image_steps(network.config)} {reader}"

    def _for_each(self, source: Any, segment: Callable[[Picture], np.ndarray]) -> Any:
        if isinstance(source, list | tuple):
            return [self._for_each(item, segment) for item in source]
        results = [segment(picture) for picture in pictures(self._reader, source)]
        return np.stack(results) if len(results) > 1 or is_batch(source) else results[0]

    def _probabilities(self, picture: Picture) -> np.ndarray:
        result = np.empty((len(self.classes), *picture.pixels.shape[:2]), np.float32)
        self._labels(picture, result)
        return result

    @torch.no_grad()
    def _labels(self, picture: Picture, probabilities: np.ndarray | None = None) -> np.ndarray:
        """Also fills ``probabilities``, which may be a file."""
        labels = np.empty(
            picture.pixels.shape[:2], np.uint8 if len(self.classes) <= 256 else np.uint16
        )
        for rows, columns, scores in self._pieces(picture):
            best, is_binary = _best(scores), len(scores) == 1
            if (probabilities is not None or is_binary) and not self._tta:
                scores = _as_probabilities(scores)
            if is_binary:
                best = scores[0] > self._last_head.threshold
                scores = torch.cat([1 - scores, scores])
            labels[rows, columns] = best.cpu().numpy()
            if probabilities is not None:
                probabilities[:, rows, columns] = scores.cpu().numpy()
        if picture.missing is not None:
            labels[picture.missing] = VOID
            if probabilities is not None:
                probabilities[:, picture.missing] = 0
        return labels

    @property
    def _last_head(self) -> Any:
        head = self._network.model.decode_head
        return head[-1] if isinstance(head, torch.nn.ModuleList) else head

    def _logits(self, pixels: np.ndarray, name: str, flip: int | None = None) -> Tensor:
        """``[1, classes, H, W]``, for prepared pixels. They are flipped back along ``flip``."""
        height, width = pixels.shape[:2]
        image = torch.from_numpy(np.ascontiguousarray(np.atleast_3d(pixels))).movedim(2, 0)
        inputs, meta = self._network.normalise(image)
        try:
            logits = self._network.model.inference(inputs, [meta])[..., :height, :width].float()
        except (RuntimeError, AssertionError, ValueError) as error:
            if "memory" in str(error).lower():
                raise
            raise data_error(
                "image_size",
                Path(name),
                f"the network cannot take {width}x{height} pixels ({error}). Give a "
                "larger image, or one of the size that it was trained on.",
            ) from error
        return logits if flip is None else logits.flip(flip)

    def _views(self, pixels: np.ndarray, name: str) -> Iterator[Tensor]:
        yield self._logits(pixels, name)
        if self._tta:
            yield self._logits(pixels[:, ::-1], name, flip=3)

    def _configured_views(self, picture: Picture) -> Iterator[Tensor]:
        assert self._tta_steps is not None
        views = self._tta_steps(image_fields(picture.pixels))
        for index, pixels in enumerate(views["img"]):
            direction = views["flip_direction"][index] if "flip" in views else None
            yield self._logits(
                pixels, picture.name, dict(horizontal=3, vertical=2).get(str(direction))
            )

    def _tilings(self, size: tuple[int, ...], is_as_tested: bool) -> list[Tiling | None]:
        window, limit = self._network.model.test_cfg, _MOST_PIXELS_AT_ONCE
        like_training = Tiling.like(self._scaler.trained_side)
        if not is_as_tested:
            limit = min(limit, (like_training.core + 2 * like_training.before) ** 2)
        if size[0] * size[1] <= max(limit, self._scaler.trained_side**2):
            return [None, None]
        if window.get("mode") == "slide":
            return list(map(Tiling.of_windows, window.crop_size, window.stride))
        return [like_training, like_training]

    def _note(self, name: str, note: str) -> None:
        if note and not self._has_noted:
            self._has_noted, text = True, note.removeprefix("warning: ")
            (say if text == note else warn)(f"{name}: {text}")

    def _pieces(self, picture: Picture) -> Iterator[Piece]:
        """Logits or, with test-time augmentation, probabilities, at the image's own size."""
        size, model = picture.pixels.shape[:2], self._network.model
        scaling = self._scaler.choose(size, self._scale)
        prepared = scaling.steps(image_fields(picture.pixels))["img"]
        tilings = self._tilings(prepared.shape[:2], scaling.is_as_tested)
        tiled = "It goes by tiles." if scaling.note else "it goes by tiles, to bound the memory."
        self._note(picture.name, f"{scaling.note} {tiled * any(tilings)}".strip())

        def merged(views: Any, resize: Callable[[Tensor], Tensor]) -> Tensor:
            if not self._tta:
                return resize(next(iter(views)))[0]
            total, count = torch.zeros(()), 0
            for view in views:
                total, count = total + _as_probabilities(resize(view)[0]), count + 1
            return total / count

        def whole(logits: Tensor) -> Tensor:
            if logits.shape[2:] == size:
                return logits
            return F.interpolate(logits, size, mode="bilinear", align_corners=model.align_corners)

        is_configured = self._tta_steps is not None and scaling.is_as_tested and not any(tilings)
        if not any(tilings) and size[0] * size[1] * len(self.classes) <= _BAND_VALUES:
            views = (
                self._configured_views(picture)
                if is_configured
                else self._views(prepared, picture.name)
            )
            yield slice(None), slice(None), merged(views, whole)
            return
        axes = (spans(prepared.shape[i], size[i], tilings[i], model.align_corners) for i in (0, 1))
        for down, across in product(*axes):
            tile = prepared[down.window, across.window]
            kept = list(
                self._configured_views(picture)
                if is_configured
                else self._views(tile, picture.name)
            )
            top, rows = (
                down.pixels.start,
                max(1, _BAND_VALUES // (len(across.grid) * len(self.classes))),
            )
            for band in down.grid.split(rows):
                grid = torch.stack(torch.meshgrid(across.grid, band, indexing="xy"), -1)[None]
                read = partial(
                    F.grid_sample, grid=grid.to(kept[0]), padding_mode="border", align_corners=False
                )
                yield slice(top, top + len(band)), across.pixels, merged(kept, read)
                top += len(band)


def _as_probabilities(logits: Tensor) -> Tensor:
    return logits.sigmoid() if len(logits) == 1 else logits.softmax(0)


def _best(scores: Tensor) -> Tensor:
    """As ``argmax(0)``, which a CPU does a value at a time."""
    if not scores.is_cpu or len(scores) > 255 or not scores.is_contiguous():
        return scores.argmax(0)
    countdown = torch.arange(len(scores), 0, -1, dtype=torch.uint8).view(-1, 1, 1)
    is_best = torch.from_numpy(scores.numpy() == scores.amax(0).numpy())
    return (len(scores) - (is_best.view(torch.uint8) * countdown).amax(0)) % len(scores)
