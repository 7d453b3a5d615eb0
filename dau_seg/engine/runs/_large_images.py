"""Scoring images whose logits would not fit in memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from mmengine.runner import Runner
from mmengine.structures import PixelData
from mmseg.evaluation import CityscapesMetric, IoUMetric
from mmseg.models import EncoderDecoder, SegTTAModel
from torch import Tensor

from ..prediction import BAND_VALUES, View, choose_tilings, label_image, view_logits
from ._state import RunState

_PREDICTING = "val_step", "test_step", "predict", "postprocess_result"


def _label(network: Any, images: Sequence[Tensor], samples: Sequence[Any]) -> Any:
    """One image's sample with its prediction, from each of its augmented views."""
    flips = [sample.get("flip_direction") if sample.get("flip") else None for sample in samples]
    prepared, sample = images[0].shape[1:], samples[-1]
    is_plain = flips == [None]
    tilings = choose_tilings(network, prepared, max(prepared)) if is_plain else [None, None]

    def logits_of(rows: slice, columns: slice) -> list[Tensor]:
        parts = [images[0][:, rows, columns]] if is_plain else images
        return [view_logits(network, view) for view in map(View, parts, flips)]

    size = tuple(sample.ori_shape[:2])
    labels = label_image(
        network, logits_of, prepared, size, tilings, has_several_views=len(images) > 1
    )
    sample.pred_sem_seg = PixelData(data=torch.from_numpy(labels)[None].long())
    return sample


def _step(network: Any, usual: Callable[[Any], Any], is_augmented: bool, batch: Any) -> Any:
    images, samples = batch["inputs"], batch["data_samples"]
    if not is_augmented:
        images, samples = [images], [samples]
    sizes = [sample.get("ori_shape") for sample in samples[0]]
    if None in sizes or max(math.prod(s[:2]) for s in sizes) * network.num_classes <= BAND_VALUES:
        return usual(batch)
    by_image = zip(zip(*images, strict=True), zip(*samples, strict=True), strict=True)
    return [_label(network, *views) for views in by_image]


class LargeImageHook(Hook):
    """While a loop scores, a large image gets its labels as in ``predict``, and no ``seg_logits``.

    It stands back for a model with its own way to predict, and for a metric that may want logits.
    """

    def __init__(self, state: RunState) -> None:
        self._network = state.network

    def _take_over(self, runner: Runner, loop: Any, step: str) -> None:
        model: Any = runner.model.module if is_model_wrapper(runner.model) else runner.model
        kind, metrics = type(self._network), getattr(loop.evaluator, "metrics", [None])
        is_usual = (
            all(getattr(kind, name, None) is getattr(EncoderDecoder, name) for name in _PREDICTING)
            and (model is self._network or type(model) is SegTTAModel)
            and all(type(metric) in (IoUMetric, CityscapesMetric) for metric in metrics)
        )
        if is_usual:
            usual = partial(getattr(type(model), step), model)
            vars(model)[step] = partial(_step, self._network, usual, model is not self._network)

    def _hand_back(self, runner: Runner, step: str) -> None:
        for module in runner.model.modules():
            if getattr(vars(module).get(step), "func", None) is _step:
                del vars(module)[step]

    def before_val(self, runner: Runner) -> None:
        self._take_over(runner, runner.val_loop, "val_step")

    def after_val(self, runner: Runner) -> None:
        self._hand_back(runner, "val_step")

    def before_test(self, runner: Runner) -> None:
        self._take_over(runner, runner.test_loop, "test_step")

    def after_test(self, runner: Runner) -> None:
        self._hand_back(runner, "test_step")
