"""At which scale a network sees an image."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from mmengine.dataset import Compose
from mmengine.registry import DefaultScope

from .._entries import type_name
from ..engine.network import Network
from ..engine.weights import image_steps
from ..errors import InputError
from ..transforms import image_fields

SCALES = "auto", "keep", "shrink"
_MUCH_LARGER = 2.25  # times the pixels of the run's largest image
_RESIZING = "Resize", "ResizeShortestEdge", "ShrinkTo"


class Scaling(NamedTuple):
    steps: Callable[[dict[str, Any]], Any]
    is_as_tested: bool
    note: str = ""  # for the user, where there was a choice


def check_scale(scale: Any) -> None:
    if scale not in SCALES and not (isinstance(scale, int | float) and 0 < scale <= 8):
        raise InputError(f"scale is {scale!r}. Give one of {SCALES}, or a factor up to 8.")


def composed(steps: list[Any]) -> Compose:
    with DefaultScope.overwrite_default_scope("mmseg"):
        return Compose(steps)


class Scaler:
    """``sizes`` is what the run recorded of its images; older checkpoints have nothing."""

    def __init__(self, network: Network, sizes: Mapping[str, Any] | None) -> None:
        self._network, self._most_pixels = network, sizes and sizes["most_pixels"]
        steps = image_steps(network.config)
        self._resizing = composed([step for step in steps if type_name(step) in _RESIZING])
        self._others = [step for step in steps if type_name(step) not in _RESIZING]
        self._typical_pixels = math.prod(sizes["typical"]) if sizes else 0
        self._is_by_area = any(type_name(step) == "ShrinkTo" for step in steps)
        self.trained_factor = self._factor(sizes["typical"]) if sizes else None
        self.trained_side = (
            int(max(sizes["typical"]) * (self.trained_factor or 1)) if sizes else 1024
        )

    def _factor(self, size: Any) -> float:
        """By which the test pipeline resizes an image of this size."""
        blank = np.zeros((*size, 1), np.uint8)
        return math.sqrt(
            math.prod(self._resizing(image_fields(blank))["img"].shape[:2]) / blank.size
        )

    def _by(self, factor: float, size: tuple[int, ...]) -> Compose:
        step: Any = dict(type="Resize", scale_factor=factor, keep_ratio=True)
        if self._is_by_area and factor < 1:
            step = dict(type="ShrinkTo", pixels=round(math.prod(size) * factor**2))
        return composed([step] * (factor != 1) + self._others)

    def choose(self, size: tuple[int, ...], scale: str | float) -> Scaling:
        as_tested, trained = Scaling(self._network.steps, True), self.trained_factor
        if not isinstance(scale, str):
            return Scaling(self._by(scale, size), False)
        is_large = not self._most_pixels or math.prod(size) > _MUCH_LARGER * self._most_pixels
        if scale != "keep" and not is_large:
            return as_tested
        if trained is None:
            if scale == "shrink":
                return as_tested
            if scale == "keep":
                raise InputError(
                    "This checkpoint does not record the size of its training images. Give the "
                    "factor by which they were resized, as in --scale 0.5."
                )
            if (usual := self._factor(size)) > 1 / 3:
                return as_tested
            return as_tested._replace(
                note=f"warning: it is shrunk to {usual:.2g} of its size, as `test` would. If it "
                "shows more than a training image, give --scale and the factor that those had."
            )
        kept, shrunk, factor = (
            Scaling(self._by(trained, size), False),
            as_tested,
            self._factor(size),
        )
        if math.isclose(factor, trained, rel_tol=0.02):  # the pipeline treats every size alike
            factor = trained * math.sqrt(self._typical_pixels / math.prod(size))
            kept, shrunk = as_tested, Scaling(self._by(factor, size), False)
        if scale != "auto":
            return kept if scale == "keep" else shrunk
        return kept._replace(
            note=f"it is much larger than the training images, and keeps their scale "
            f"({trained:.2g}), as suits a mosaic. If it shows the same kind of scene in more "
            f"detail, --scale shrink resizes it by {factor:.2g}."
        )
