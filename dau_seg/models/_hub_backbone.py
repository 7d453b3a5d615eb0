"""transformers' backbones, by their Hugging Face name. The library loads only when needed."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from mmengine.model import BaseModule
from mmengine.runner import CheckpointLoader
from mmseg.registry import MODELS
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F

from .._console import warn
from ..errors import InputError, brief
from ..io import WEIGHT_FILES, model_file

# Those that could make transformers fetch or run other code, and the classifier's labels.
_DROPPED = "_", "auto_map", "custom_pipelines", "quantization", "id2label", "label2id"
_MAX_TOKENS = 64 * 64


def _without_code(settings: Any) -> Any:
    if isinstance(settings, list | tuple):
        return [_without_code(item) for item in settings]
    if not isinstance(settings, Mapping):
        return settings
    return {
        key: _without_code(value)
        for key, value in settings.items()
        if not (str(key).startswith(_DROPPED) or str(key).endswith("_implementation"))
    }


def read_architecture(source: str) -> dict[str, Any]:
    """The ``config.json`` of a Hugging Face name or a folder."""
    path = model_file(source, "config.json")
    try:
        settings = dict(json.loads(path.read_text()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: is no model's config ({error}). Fetch it again.") from error
    if "model_type" not in settings:
        raise InputError(
            f"{source}: is no transformers model, so HubBackbone cannot build it. timm's ResNets "
            "load into mmseg's own: use a config with model.backbone.type='ResNet'."
        )
    return _without_code(settings)


@contextmanager
def _quiet() -> Iterator[None]:
    from transformers.utils import logging

    verbosity, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if has_bars:
            logging.enable_progress_bar()


def _is_in_a_block(key: str) -> bool:
    return bool(re.search(r"(^|\.)(encoder|stages)\..*\d+\..*weight$", key))


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def _build(architecture: Mapping[str, Any], out_indices: Sequence[int] | None) -> Any:
    from transformers import AutoBackbone, AutoConfig
    from transformers.models.auto.modeling_auto import MODEL_FOR_BACKBONE_MAPPING_NAMES as KINDS

    settings = _without_code(architecture)
    kind = settings.pop("model_type", None)
    if kind not in KINDS or kind == "timm_backbone":
        raise InputError(
            f"transformers has no backbone of type {kind!r}. It has {brief(KINDS, 40)}."
        )
    if out_indices is not None:
        settings.update(out_indices=list(out_indices), out_features=None)
    return AutoBackbone.from_config(AutoConfig.for_model(kind, **settings)).float()


@MODELS.register_module()
class HubBackbone(BaseModule):
    """Any backbone of the transformers library, such as DINOv2, ConvNeXt, Swin or ResNet.

    Args:
        pretrained: A Hugging Face name, or a folder with its ``config.json`` and weights.
        out_indices: The stages whose maps are returned; 0 is the stem. By default the last.
        frozen: Keep the weights, and stay in evaluation mode.
        scale: The image is resized by this factor first. For a plain transformer it is also
            rounded to whole patches, so that the maps cover all of it.
        architecture: The content of ``config.json``. A run fills it in, so that its checkpoints
            need no network.

    Example:
        >>> backbone = dict(type="HubBackbone", pretrained="microsoft/resnet-50", out_indices=[4])
    """

    def __init__(
        self,
        pretrained: str | None = None,
        out_indices: Sequence[int] | None = None,
        frozen: bool = False,
        scale: float = 1.0,
        architecture: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if not (architecture or pretrained):
            raise InputError("HubBackbone needs pretrained='OWNER/MODEL', or a model's folder.")
        self._is_init: bool
        self.pretrained, self.frozen, self.scale = pretrained, frozen, scale
        self.model = _build(architecture or read_architecture(str(pretrained)), out_indices)
        self.model.requires_grad_(not frozen).train(not frozen)
        patch, has_stages = (
            getattr(self.model.config, "patch_size", 1),
            hasattr(self.model.config, "depths"),
        )
        self.patch_size = patch if isinstance(patch, int) and not has_stages else 1

    @property
    def out_channels(self) -> list[int]:
        return list(self.model.channels)

    @property
    def most_pixels(self) -> float:
        """To take in one pass, since global attention's time grows with their square."""
        if self.patch_size == 1:
            return math.inf
        return _MAX_TOKENS * (self.patch_size / self.scale) ** 2

    def in_current_names(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """transformers renames weights between its versions, and knows the files' names."""
        try:
            with _quiet():
                model, report = type(self.model).from_pretrained(
                    None, config=self.model.config, state_dict=dict(state), output_loading_info=True
                )
        except RuntimeError as error:
            raise InputError(
                "The weights have other shapes than model.backbone. Give --pretrained the name or "
                "the folder of the model, so that its config.json is used too."
            ) from error
        # A classifier lacks the norms that a backbone puts on each of its maps.
        missing = [key for key in report["missing_keys"] if model.state_dict()[key].dim() > 1]
        if missing:
            raise InputError(
                f"The weights lack {brief(sorted(missing), 3)} of a {model.config.model_type}. "
                "Give --pretrained the name or the folder of such a model."
            )
        if blocks := [key for key in report["unexpected_keys"] if _is_in_a_block(key)]:
            warn(
                f"Skipped {brief(sorted(blocks), 3)}: the weights are of a deeper model than "
                "model.backbone. Remove its `architecture`, and name that model or its folder."
            )
        return model.state_dict()

    def init_weights(self) -> None:
        if self.pretrained is None or self._is_init:
            return
        if self.pretrained.startswith("dau-seg://"):  # our commands have opened the file
            state = CheckpointLoader.load_checkpoint(self.pretrained)["state_dict"]
        elif (path := model_file(self.pretrained, *WEIGHT_FILES)).name == WEIGHT_FILES[0]:
            state = load_file(path)
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
        # No conv is missing, but DAU layers that have taken a conv's place have more keys.
        self.model.load_state_dict(self.in_current_names(state), strict=False)
        self._is_init = True

    def train(self, mode: bool = True) -> "HubBackbone":
        super().train(mode)
        self.model.train(mode and not self.frozen)
        return self

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        if self.scale != 1 or self.patch_size > 1:
            # In whole numbers, which an exported graph follows to any size.
            percent, patch = round(100 * self.scale), self.patch_size
            size = [
                (side * percent + 75 * patch) // (100 * patch) * patch for side in image.shape[2:]
            ]
            size = size if torch.jit.is_tracing() else [max(patch, side) for side in size]
            image = F.interpolate(image, size, mode="bilinear", align_corners=False)
        first, *others = self.model(image).feature_maps
        if self.training and first.requires_grad and _is_distributed():
            # DDP waits for every parameter's gradient, and some have none, as a mask token.
            first = first + sum(0 * p.sum() for p in self.parameters() if p.requires_grad)
        return first, *others
