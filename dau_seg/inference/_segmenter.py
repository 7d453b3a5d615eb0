"""A trained segmenter, ready for any image."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..engine.prediction import Picture, Predictor, Probabilities, is_batch, pictures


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
        precision: ``"bfloat16"``, or on a GPU also ``"float16"``, runs under autocast. A CPU
            without bfloat16 instructions stays in float32, with a warning.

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
        precision: str = "float32",
    ) -> None:
        self._predictor = Predictor(
            checkpoint, config=config, device=device, scale=scale, tta=tta, precision=precision
        )
        self.classes, self.palette = self._predictor.classes, self._predictor.palette

    def __call__(self, image: Any) -> Any:
        """The ``[H, W]`` labels; uint8 for up to 256 classes. 255 marks a file's no-data."""
        return self._for_each(image, self._predictor.labels)

    def probabilities(self, image: Any) -> Any:
        """Each class's probability at each pixel, as ``[classes, H, W]`` float32."""
        return self._for_each(image, self._probabilities)

    def _for_each(self, source: Any, segment: Callable[[Picture], np.ndarray]) -> Any:
        if isinstance(source, list | tuple):
            return [self._for_each(item, segment) for item in source]
        results = [segment(picture) for picture in pictures(self._predictor.reader, source)]
        return np.stack(results) if len(results) > 1 or is_batch(source) else results[0]

    def _probabilities(self, picture: Picture) -> np.ndarray:
        result = np.empty((len(self.classes), *picture.pixels.shape[:2]), np.float32)
        self._predictor.labels(picture, Probabilities(picture, result))
        return result
