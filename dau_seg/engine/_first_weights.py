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

from .._console import say, warn
from .._distributed import on_first_rank
from .._entries import evenly
from .._random import generators_kept, seed_generators
from ..checkpoints import Checkpoint, LoadTracker, StartingWeights, added_meta
from ..convert import Fitted, LayerSpec, convert_layers
from ..errors import brief
from ..ops import call_order, conv_arguments, eval_copy, replace_module
from ._state import RunState

CALIBRATION_IMAGES, _IMAGES_FOR_QUICK_FIT = 48, 200
_LARGEST_SIDE = 384


def central_crop(image: Tensor) -> Tensor:
    top, left = (max(0, (side - _LARGEST_SIDE) // 2) for side in image.shape[-2:])
    return image[..., top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE].clone()


class PretrainedPart(nn.Module):
    """Runs the backbone, and the heads only if they were loaded: random ones mislead a fit."""

    def __init__(self, model: Any, with_heads: bool) -> None:
        super().__init__()
        self.model, self.with_heads = model, with_heads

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


def dense_twin(model: nn.Module, weights: Mapping[str, Tensor]) -> nn.Module:
    twin = revert_sync_batchnorm(deepcopy(model))
    for name, weight in weights.items():
        layer: Any = twin.get_submodule(name)
        conv = nn.Conv2d(*conv_arguments(layer)).to(layer.weight.device)
        conv.load_state_dict(
            dict(weight=weight) | ({} if layer.bias is None else dict(bias=layer.bias))
        )
        replace_module(twin, layer, conv)
    return twin


def _spec_for(layer: Any) -> LayerSpec:
    return LayerSpec(layer.units, layer.sigma, layer.offset_groups, layer.reach)


def images_needed(loading: LoadTracker) -> int:
    layers = map(loading.model.get_submodule, loading.dense)
    is_quick = all(_spec_for(layer).has_quick_fit(layer) for layer in layers)
    return _IMAGES_FOR_QUICK_FIT if is_quick else CALIBRATION_IMAGES


@torch.no_grad()
def convert_loaded(
    model: nn.Module, loading: LoadTracker, images: list[Any], **settings: Any
) -> dict[str, Tensor]:
    """The loaded weights, with the dense ones that ``loading`` held back fitted to their layers."""
    weights, loaded = loading.dense, loading.loaded
    has_heads = any(name.endswith(("conv_seg.weight", "head.weight")) for name in loaded)
    has_heads |= not all(name.startswith("backbone.") for name in weights)
    twin = PretrainedPart(dense_twin(model, weights), has_heads).eval()
    for name, parameter in twin.model.named_parameters():
        parameter.requires_grad_(parameter.requires_grad and name in loaded)
    layers: dict[str, Any] = {f"model.{name}": model.get_submodule(name) for name in weights}
    running = call_order(twin, layers, images[0])
    if idle := [name.removeprefix("model.") for name in layers if name not in running]:
        warn(f"{brief(idle)} run only in training, so they cannot be fitted, and start anew.")
    specs = {name: _spec_for(layer) for name, layer in layers.items() if name in running}
    converted = convert_layers(
        twin, specs, images, hidden_prefix="model.", gives_features=not has_heads, **settings
    )
    state = converted.get_submodule("model").state_dict()
    built = model.state_dict()
    return {k: v.cpu() for k, v in state.items() if k in loaded and v.shape == built[k].shape}


def _cropped(model: nn.Module, images: Iterator[Tensor]) -> list[Tensor]:
    first = next(images)
    try:
        with torch.no_grad():
            eval_copy(model.get_submodule("backbone"))(central_crop(first))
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
    layers = (
        earlier.content["layers"] if earlier and earlier.meta.get("begun_for") == recipe else {}
    )
    say(f"Converting dense weights for {len(loading.dense)} DAU layers, on training images.")
    if layers:
        say(f"{len(layers)} of them are done, and taken from {kept_in}.")
    begun = dict(state_dict={}, layers=layers, meta=added_meta(model, begun_for=recipe))
    images = _cropped(model, draw_images(images_needed(loading)))
    state = convert_loaded(
        model, loading, images, fitted=Fitted(layers, Checkpoint(kept_in, begun).save)
    )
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
