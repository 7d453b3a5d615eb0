"""A trained segmenter, ready for any image."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..engine.prediction import Prediction, Predictor, Probabilities, is_batch, pictures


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
        batch_size: The most images of one size that go through the network together. By default
            8, and 1 on a CPU.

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
        batch_size: int | None = None,
    ) -> None:
        self._predictor = Predictor(
            checkpoint,
            config=config,
            device=device,
            scale=scale,
            tta=tta,
            precision=precision,
            batch_size=batch_size,
        )
        self.classes, self.palette = self._predictor.classes, self._predictor.palette

    def __call__(self, image: Any) -> Any:
        """The ``[H, W]`` labels; uint8 for up to 256 classes. 255 marks a file's no-data."""
        is_on_device = isinstance(image, torch.Tensor) and is_batch(image) and not image.is_cpu
        if is_on_device and (labels := self._predictor.labels_on_device(image)) is not None:
            return labels
        return self._for_each(image, lambda prediction: prediction.label())

    def probabilities(self, image: Any) -> Any:
        """Each class's probability at each pixel, as ``[classes, H, W]`` float32."""
        return self._for_each(image, self._probabilities)

    def _for_each(self, source: Any, segment: Callable[[Prediction], np.ndarray]) -> Any:
        def leaves(source: Any) -> Iterator[Any]:
            is_list = isinstance(source, list | tuple)
            yield from (leaf for item in source for leaf in leaves(item)) if is_list else [source]

        reader, given = self._predictor.reader, list(leaves(source))
        items = (
            (number, page, read)
            for number, leaf in enumerate(given)
            for page, read in enumerate(pictures(reader, leaf))
        )
        results: list[dict[int, np.ndarray]] = [{} for _ in given]
        for (number, page, _), prediction in self._predictor.predictions(items, lambda i: i[2]()):
            results[number][page] = segment(prediction)
        in_order = iter(results)

        def arranged(source: Any) -> Any:
            if isinstance(source, list | tuple):
                return list(map(arranged, source))
            pages = [page for _, page in sorted(next(in_order).items())]
            return np.stack(pages) if len(pages) > 1 or is_batch(source) else pages[0]

        return arranged(source)

    def _probabilities(self, prediction: Prediction) -> np.ndarray:
        picture = prediction.picture
        result = np.empty((len(self.classes), *picture.pixels.shape[:2]), np.float32)
        prediction.label(Probabilities(picture, result))
        return result
