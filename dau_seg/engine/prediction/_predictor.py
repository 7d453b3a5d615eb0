"""A checkpoint's network, with the choices of scale, tiles and views for each image."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch
from mmengine.device import get_device
from torch import Tensor, nn

from ..._console import say, warn
from ...errors import InputError
from ...io import VOID, data_error
from ...models.internal import onednn_products
from ...transforms import image_fields
from ..network import Network, as_tensor, autocast_dtype, fold_batch_norms
from ..weights import Checkpoint, image_steps, tta_steps
from ._scale import Scaler, Scaling, check_scale, composed
from ._scores import Piece, View, label_image, view_logits
from ._sources import Picture
from ._tiles import choose_tilings


class Predictor:
    """What ``Segmenter`` and ``predict`` run. It has the arguments of the first."""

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
        check_scale(scale)
        if not isinstance(checkpoint, str | Path):
            raise InputError(f"checkpoint is a {type(checkpoint).__name__}. Give a file's path.")
        self._device = torch.device(device or get_device())
        self._dtype = autocast_dtype(precision, self._device)
        opened = Checkpoint.open(checkpoint)
        self.network = network = Network.load(opened, str(config) if config else None)
        if not network.is_segmenter:
            raise InputError(f"{checkpoint}: is a classifier. Give a segmenter's checkpoint.")
        fold_batch_norms(network.model)
        network.model.requires_grad_(False).to(self._device)
        self._has_linear_layers = any(isinstance(m, nn.Linear) for m in network.model.modules())
        self.classes, self.palette, self.reader = network.classes, network.palette, network.reader
        self._scaler = Scaler(network, opened.inferred.get("images"))
        self._scale, self._tta, self._has_noted = scale, tta, False
        steps = tta_steps(network.config, None if config else opened) if tta else []
        self._tta_steps = composed(steps) if steps else None

    def identity(self) -> str:
        """Changes whenever the network's logits might."""
        network, config = self.network, self.network.config
        state = {key: value.cpu() for key, value in network.model.state_dict().items()}
        weights = Checkpoint(Path(), dict(state_dict=state)).fingerprint()
        return f"{weights} {config.get('model')} {image_steps(config)} {self.reader} {self._dtype}"

    def labels(self, picture: Picture, *readers: Callable[[Piece], None]) -> np.ndarray:
        """``readers`` get the scores, a piece of the image at a time."""
        size, model = picture.pixels.shape[:2], self.network.model
        scaling = self._scaler.choose(size, self._scale)
        prepared = scaling.steps(image_fields(picture.pixels))["img"]
        tilings = choose_tilings(
            model, prepared.shape[:2], self._scaler.trained_side, scaling.is_as_tested
        )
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
        try:
            with (
                torch.autocast(self._device.type, self._dtype) if self._dtype else nullcontext(),
                onednn_products(self._has_linear_layers and self._device.type == "cpu"),
            ):
                return view_logits(self.network.model, view)
        except (RuntimeError, AssertionError, ValueError) as error:
            if "memory" in str(error).lower():
                raise
            _, height, width = view.image.shape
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
            (warn if scaling.is_doubtful else say)(f"{name}: {note}")
