"""A trained segmenter, ready for any image."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._console import say
from .._device import Device, choose_device, is_device_error
from ..checkpoints import Checkpoint, image_steps, tta_steps
from ..datasets import image_fields
from ..errors import InputError
from ..io import VOID, data_error
from ..models import onednn_products
from ._folding import fold_batch_norms
from ._network import Network, as_tensor, autocast_dtype
from ._scale import Scaler, Scaling, build_steps, can_resize_inside, check_scale, resized
from ._scores import (
    BAND_VALUES,
    Piece,
    Probabilities,
    View,
    at_size,
    batch_logits,
    label_batch,
    label_image,
    view_logits,
)
from ._sources import Picture, batch_pixels, is_batch, pictures
from ._threads import read_ahead
from ._tiles import MAX_PIXELS_AT_ONCE, Tiling, choose_tilings

Item = TypeVar("Item")
Reader = Callable[[Piece], None]  # gets an image's scores, a piece at a time

_GPU_BATCH_SIZE = 8
_MAX_WAITING_BATCHES, _MAX_PIXELS_AHEAD = 4, 1 << 25


class Prediction(NamedTuple):
    picture: Picture
    label: Callable[..., np.ndarray]  # takes any readers, and gives the labels


class _Prepared(NamedTuple):
    picture: Picture
    scaling: Scaling
    pixels: np.ndarray  # after the pipeline's steps
    tilings: list[Tiling | None]


def _labelled(picture: Picture, labels: np.ndarray, scores: Piece, *readers: Reader) -> np.ndarray:
    for read in readers:
        read(scores)
    if picture.missing is not None:
        labels[picture.missing] = VOID
    return labels


class Segmenter:
    """Loads a checkpoint once, and gives the labels that ``dau-seg test`` scores.

    An image may be a path, a PIL image, an ``[H, W, 3]`` uint8 RGB array, or a ``[3, H, W]`` tensor
    of uint8 or of floats from 0 to 1. For a run on 16-bit or multi-band images, it holds the values
    and bands that the run's files did. A list gives a list; a batch or a file of pages, a stack.

    Args:
        checkpoint: A file, a run's folder, a URL, or an exported ``.onnx`` file.
        config: A config file to use instead of the checkpoint's own. mmseg's checkpoints need it.
        device: By default a GPU, if there is one.
        scale: ``"shrink"`` brings a large image to the training images' size, which suits a better
            camera. ``"keep"`` resizes by the factor that they had, which suits a mosaic.
            ``"auto"`` shrinks a photo or a frame, follows a map's ground resolution, and raises
            for any other image that is much larger than those. Or a factor.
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
        device: Device = None,
        scale: str | float = "auto",
        tta: bool = False,
        precision: str = "float32",
        batch_size: int | None = None,
    ) -> None:
        check_scale(scale)
        if not isinstance(checkpoint, str | Path):
            raise InputError(f"checkpoint is a {type(checkpoint).__name__}. Give a file's path.")
        if not (batch_size is None or (isinstance(batch_size, int) and batch_size > 0)):
            raise InputError(f"batch_size is {batch_size!r}. Give a positive whole number.")
        self._device = choose_device(device)
        self.batch_size = batch_size or (1 if self._device.type == "cpu" else _GPU_BATCH_SIZE)
        # For reading and writing. By default a CPU has none: they would slow the network's own.
        self.threads = 0 if self._device.type == "cpu" and not batch_size else self.batch_size
        self._dtype = autocast_dtype(precision, self._device)
        opened = Checkpoint.open(checkpoint, may_be_exported=True)
        self.network = network = Network.load(opened, str(config) if config else None)
        if not network.is_segmenter:
            raise InputError(f"{checkpoint}: is a classifier. Give a segmenter's checkpoint.")
        has_own_scale = opened.is_exported and not opened.inferred.get("images")
        if (has_own_scale and scale != "auto") or (opened.is_exported and precision != "float32"):
            setting = "scale" if precision == "float32" else "precision"
            raise InputError(f"{checkpoint}: has its {setting} built in. Leave that out.")
        self._scale = "shrink" if has_own_scale else scale  # without sizes, that is as tested
        fold_batch_norms(network.model)
        network.model.requires_grad_(False).to(self._device)
        self._has_linear_layers = any(isinstance(m, nn.Linear) for m in network.model.modules())
        self.classes, self.palette, self.reader = network.classes, network.palette, network.reader
        self._scaler = Scaler(network, opened.inferred.get("images"))
        self._tta, self._has_noted = tta, False
        steps = tta_steps(network.config, None if config else opened) if tta else []
        self._tta_steps = build_steps(steps) if steps else None

    def __call__(self, image: Any) -> Any:
        """The ``[H, W]`` labels; uint8 for up to 256 classes. 255 marks a file's no-data."""
        is_on_device = isinstance(image, torch.Tensor) and is_batch(image) and not image.is_cpu
        if is_on_device and (labels := self.labels_on_device(image)) is not None:
            return labels
        return self._for_each(image, lambda prediction: prediction.label())

    def probabilities(self, image: Any) -> Any:
        """Each class's probability at each pixel, as ``[classes, H, W]`` float32."""
        return self._for_each(image, self._probabilities)

    def _for_each(self, source: Any, segment: Callable[[Prediction], np.ndarray]) -> Any:
        def leaves(source: Any) -> Iterator[Any]:
            is_list = isinstance(source, list | tuple)
            yield from (leaf for item in source for leaf in leaves(item)) if is_list else [source]

        reader, given = self.reader, list(leaves(source))
        items = (
            (number, page, read)
            for number, leaf in enumerate(given)
            for page, read in enumerate(pictures(reader, leaf))
        )
        results: list[dict[int, np.ndarray]] = [{} for _ in given]
        for (number, page, _), prediction in self.predictions(items, lambda i: i[2]()):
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

    def identity(self) -> str:
        """Changes whenever the network's logits might."""
        network, config = self.network, self.network.config
        state = {key: value.cpu() for key, value in network.model.state_dict().items()}
        weights = Checkpoint(Path(), dict(state_dict=state)).fingerprint()
        return f"{weights} {config.get('model')} {image_steps(config)} {self.reader} {self._dtype}"

    def _tilings(self, size: Sequence[int], scaling: Scaling) -> list[Tiling | None]:
        model, side = self.network.model, self._scaler.trained_side
        return choose_tilings(model, size, side, scaling.is_as_tested)

    def scaling_of(self, size: tuple[int, ...], picture: Picture) -> Scaling:
        if self._scale == "auto":
            return self._scaler.choose_by_source(size, picture)
        return self._scaler.choose(size, self._scale)

    def _prepare(self, picture: Picture) -> _Prepared:
        scaling = self.scaling_of(picture.pixels.shape[:2], picture)
        pixels = build_steps(scaling.steps)(image_fields(picture.pixels))["img"]
        return _Prepared(picture, scaling, pixels, self._tilings(pixels.shape[:2], scaling))

    def _images_at_once(self, size: Sequence[int], prepared: Sequence[int]) -> int:
        """As many as fit the memory that one large image may take."""
        scores = math.prod(size) * self.network.model.num_classes
        most = min(BAND_VALUES // scores, MAX_PIXELS_AT_ONCE // math.prod(prepared))
        return 0 if self._tta else min(self.batch_size, most)

    def predictions(
        self, items: Iterable[Item], read: Callable[[Item], Picture | None]
    ) -> Iterator[tuple[Item, Prediction]]:
        """Images of one size go together, and so keep their order. Threads read the next ones."""
        waiting: dict[Any, list[tuple[Item, _Prepared]]] = defaultdict(list)
        largest = 0

        def prepare(item: Item) -> _Prepared | None:
            return None if (picture := read(item)) is None else self._prepare(picture)

        def depth() -> int:
            return min(2 * self.batch_size, _MAX_PIXELS_AHEAD // largest) if largest else 0

        for item, image in read_ahead(prepare, items, self.threads, depth):
            if image is None:
                continue
            key = size, prepared = image.picture.pixels.shape[:2], image.pixels.shape[:2]
            waiting[key].append((item, image))
            largest = max(largest, math.prod(size))
            if any(image.tilings) or len(waiting[key]) >= self._images_at_once(size, prepared):
                yield from self._predict_batch(waiting.pop(key))
            elif sum(map(len, waiting.values())) > _MAX_WAITING_BATCHES * self.batch_size:
                yield from self._predict_batch(waiting.pop(next(iter(waiting))))
        for batch in waiting.values():
            yield from self._predict_batch(batch)

    def _predict_batch(
        self, batch: list[tuple[Item, _Prepared]]
    ) -> Iterator[tuple[Item, Prediction]]:
        items, images = zip(*batch, strict=True)
        first, labellers = images[0], [partial(self._label, image) for image in images]
        if len(images) > 1:
            self._note_once(first.picture.name, first.scaling, is_tiled=False)
            with suppress(InputError):  # each image then raises it under its own name
                tensors, size = (
                    [as_tensor(i.pixels) for i in images],
                    first.picture.pixels.shape[:2],
                )
                results = zip(images, *self._label_together(tensors, size), strict=True)
                labellers = [partial(_labelled, i.picture, *result) for i, *result in results]
        for item, image, label in zip(items, images, labellers, strict=True):
            yield item, Prediction(image.picture, label)

    def _label_together(self, images: Sequence[Tensor], size: Sequence[int]) -> Any:
        model = self.network.model
        with self._running(images[0], "image"):
            logits = batch_logits(model, images)
        return label_batch(model, at_size(model, size, logits))

    def labels_on_device(self, batch: Tensor) -> np.ndarray | None:
        """Of ``[N, 3, H, W]`` images, which stay on the device. None if they need the host."""
        size = tuple(batch.shape[2:])
        scaling = self.scaling_of(size, Picture(np.empty(0)))
        steps = [step for step in scaling.steps if step.get("pixels", True)]
        is_plain = len(batch[0]) == 3 and not (self.reader.value_range or self.reader.bands)
        if not (is_plain and all(map(can_resize_inside, steps))):
            return None
        images = batch_pixels(batch.to(self._device)).flip(1).float()  # a pipeline holds BGR
        for step in steps:
            images = resized(images, step)
        at_once = self._images_at_once(size, images.shape[2:])
        if not at_once or any(self._tilings(images.shape[2:], scaling)):
            return None
        self._note_once("image", scaling, is_tiled=False)
        parts = images.split(at_once)
        return np.concatenate([self._label_together(list(part), size)[0] for part in parts])

    def labels(self, picture: Picture, *readers: Reader) -> np.ndarray:
        return self._label(self._prepare(picture), *readers)

    def _label(self, image: _Prepared, *readers: Reader) -> np.ndarray:
        picture, scaling, prepared, tilings = image
        size, model = picture.pixels.shape[:2], self.network.model
        self._note_once(picture.name, scaling, any(tilings))

        def logits_of(rows: slice, columns: slice) -> Iterator[Tensor]:
            if self._tta_steps and scaling.is_as_tested and not any(tilings):
                views = self._configured_views(picture)
            else:
                views = self._plain_views(as_tensor(prepared[rows, columns]))
            return (self._logits(view, picture.name) for view in views)

        labels = label_image(
            model,
            logits_of,
            prepared.shape[:2],
            size,
            tilings,
            has_several_views=self._tta,
            readers=readers,
        )
        if picture.missing is not None:
            labels[picture.missing] = VOID
        return labels

    def _plain_views(self, image: Tensor) -> list[View]:
        return [View(image), View(image.flip(2), "horizontal")] if self._tta else [View(image)]

    def _configured_views(self, picture: Picture) -> list[View]:
        assert self._tta_steps is not None
        views = self._tta_steps(image_fields(picture.pixels))
        flips = views["flip_direction"] if "flip" in views else [None] * len(views["img"])
        return list(map(View, map(as_tensor, views["img"]), flips))

    def _logits(self, view: View, name: str) -> Tensor:
        with self._running(view.image, name):
            return view_logits(self.network.model, view)

    @contextmanager
    def _running(self, image: Tensor, name: str) -> Iterator[None]:
        try:
            with (
                torch.no_grad(),
                torch.autocast(self._device.type, self._dtype) if self._dtype else nullcontext(),
                onednn_products(self._has_linear_layers and self._device.type == "cpu"),
            ):
                yield
        except (RuntimeError, AssertionError, ValueError) as error:
            if is_device_error(error):
                raise
            _, height, width = image.shape
            raise data_error(
                "image_size",
                Path(name),
                f"the network cannot take {width}x{height} pixels ({error}). Give a "
                "larger image, or one of the size that it was trained on.",
            ) from error

    def _note_once(self, name: str, scaling: Scaling, is_tiled: bool) -> None:
        note = scaling.note
        if is_tiled:
            note = f"{note} It goes by tiles." if note else "it goes by tiles, to bound the cost."
        if note and not self._has_noted:
            self._has_noted = True
            say(f"{name}: {note}")
