"""Loads the weights that a new run starts from, and fits its DAU layers to dense ones."""

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from mmengine.dist import broadcast
from mmengine.model import revert_sync_batchnorm
from mmengine.runner import Runner
from torch import Tensor, nn

from .._console import say
from .._distributed import on_first_rank
from .._entries import evenly
from .._random import generators_kept, seed_generators
from ..checkpoints import Checkpoint, LoadTracker, StartingWeights, added_meta
from ..convert import (
    MAX_IMAGES,
    Resumable,
    convert_convs,
    dense_conv,
    in_eval_mode,
    is_shared,
    replace_module,
)
from ._state import RunState

_PER_FILTER_IMAGES, _LARGEST_SIDE = 48, 384


def central_crop(image: Tensor) -> Tensor:
    top, left = (max(0, (side - _LARGEST_SIDE) // 2) for side in image.shape[-2:])
    return image[..., top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE].clone()


class PretrainedPart(nn.Module):
    """Runs the backbone, and the heads only if they were loaded: random ones mislead a fit."""

    model: Any

    def __init__(self, model: Any, with_heads: bool) -> None:
        super().__init__()
        self._modules, self.with_heads = model._modules, with_heads  # under the model's names
        vars(self)["model"] = model

    def forward(self, image: Tensor) -> Any:
        if not self.with_heads:
            return self.model.backbone(image)
        if not hasattr(self.model, "decode_head"):
            return self.model(image, mode="tensor")
        features, scores = self.model.extract_feat(image), None
        for head in self._heads("decode_head"):  # a cascade, or one
            scores = head(features) if scores is None else head(features, scores)
        return [scores, *(head(features) for head in self._heads("auxiliary_head"))]

    def _heads(self, name: str) -> list[nn.Module]:
        heads = getattr(self.model, name, None)
        return [] if heads is None else list(heads) if isinstance(heads, nn.ModuleList) else [heads]


def dense_copy(model: nn.Module, weights: Mapping[str, Tensor]) -> nn.Module:
    baseline = revert_sync_batchnorm(deepcopy(model))
    for name, weight in weights.items():
        layer: Any = baseline.get_submodule(name)
        conv = dense_conv(layer)
        conv.load_state_dict(
            dict(weight=weight) | ({} if layer.bias is None else dict(bias=layer.bias))
        )
        replace_module(baseline, layer, conv)
    return baseline


def _are_shared(loading: LoadTracker) -> bool:
    return all(is_shared(loading.model.get_submodule(name)) for name in loading.dense)


def images_needed(loading: LoadTracker) -> int:
    return MAX_IMAGES if _are_shared(loading) else _PER_FILTER_IMAGES


def convert_loaded(
    model: nn.Module,
    loading: LoadTracker,
    images: list[Any],
    distill_steps: int | None,
    resumable: Resumable | None = None,
) -> dict[str, Tensor]:
    """The loaded weights, with the dense ones that ``loading`` held back fitted to their layers."""
    weights, loaded = loading.dense, loading.loaded
    has_heads = any(name.endswith(("conv_seg.weight", "head.weight")) for name in loaded)
    has_heads |= not all(name.startswith("backbone.") for name in weights)
    baseline = dense_copy(model, weights)
    for name, parameter in baseline.named_parameters():
        parameter.requires_grad_(parameter.requires_grad and name in loaded)
    layers = {name: deepcopy(model.get_submodule(name)) for name in weights}
    part = PretrainedPart(baseline, has_heads)
    with in_eval_mode(baseline):
        convert_convs(
            part, layers, images, distill_steps, resumable=resumable, has_logits=has_heads
        )
    state = baseline.state_dict().items()
    return {k: v.cpu() for k, v in state if k in loaded or k.rpartition(".")[0] in layers}


def _cropped(model: nn.Module, images: Iterator[Tensor]) -> list[Tensor]:
    first = next(images)
    try:
        with torch.no_grad(), in_eval_mode(model):
            model.get_submodule("backbone")(central_crop(first))
    except (RuntimeError, AssertionError):  # the model needs its own size
        return [first, *images]
    return list(map(central_crop, chain([first], images)))


def convert_at_start(
    model: nn.Module,
    loading: LoadTracker,
    draw_images: Callable[[int], Iterator[Tensor]],
    kept_in: Path,
    recipe: str,
) -> None:
    """A run of the same ``recipe`` reuses the result, or the layers that were done."""
    earlier = Checkpoint.open(kept_in) if kept_in.is_file() else None
    if earlier and earlier.meta.get("converted_for") == recipe:
        say(f"The converted weights are taken from {kept_in}.")
        model.load_state_dict(earlier.state, strict=False)
        return
    begun_layers = (
        earlier.content["layers"] if earlier and earlier.meta.get("begun_for") == recipe else {}
    )
    layers = {name: state for name, state in begun_layers.items() if name in loading.dense}
    say(f"Converting dense weights for {len(loading.dense)} DAU layers, on training images.")
    if layers:
        say(f"{len(layers)} of them are done, and taken from {kept_in}.")
    begun = dict(state_dict={}, layers=layers, meta=added_meta(model, begun_for=recipe))
    images = _cropped(model, draw_images(images_needed(loading)))
    resumable = Resumable(layers, Checkpoint(kept_in, begun).save)
    distill_steps = 0 if _are_shared(loading) else None  # training does the rest
    state = convert_loaded(model, loading, images, distill_steps, resumable)
    model.load_state_dict(state, strict=False)
    Checkpoint(kept_in, dict(state_dict=state, meta=added_meta(model, converted_for=recipe))).save()


def load_first_weights(
    runner: Runner, state: RunState, start: StartingWeights, tracker: LoadTracker
) -> None:
    network, loader = state.network, runner.train_dataloader

    def training_images(count: int) -> Iterator[Tensor]:
        for index in evenly(range(len(loader.dataset)), count):
            batch = loader.collate_fn([loader.dataset[index]])
            yield network.data_preprocessor(batch, True)["inputs"]

    start.finish(tracker, state.data.classes, runner.call_hook)
    state.pruned = dict(start.checkpoints[-1].content.get("pruned", {}))
    if not tracker.dense:
        return

    def convert() -> None:
        with generators_kept():
            seed_generators("calibration", 0)  # so that every seed can start from one fit
            origin = f"{state.provenance.recipe} {state.provenance.train_data}"
            kept_in = state.folder / "converted.pth"
            convert_at_start(network, tracker, training_images, kept_in, origin)

    on_first_rank(convert)
    for tensor in *network.parameters(), *network.buffers():
        broadcast(tensor.data)
