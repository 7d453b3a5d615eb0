"""What ``dau_swap="auto"`` stands for in a given model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..convert.internal import Choice, choose_swaps, in_eval_mode
from ..errors import InputError

AUTO = "auto"
_PROBE_SIZE = 128, 128
_OTHER_SIZES = (224, 224), (32, 32), (512, 512)  # for networks that need one of their own


def _predict(model: Any, image: Tensor) -> None:
    if not hasattr(model, "encode_decode"):
        model(image, mode="tensor")
        return
    sizes = "img_shape", "ori_shape", "pad_shape", "batch_input_shape"
    model.encode_decode(image, [dict.fromkeys(sizes, image.shape[2:])])


def input_bands(model: nn.Module) -> int:
    first = next((m for m in model.modules() if isinstance(m, nn.Conv2d)), None)
    bands = getattr(getattr(model, "backbone", None), "in_channels", None)
    return bands if isinstance(bands, int) else getattr(first, "in_channels", 3)


def choose_for(model: nn.Module) -> list[Choice]:
    """The verdict on each part of a segmenter or a classifier."""
    trained_size = getattr(getattr(model, "data_preprocessor", None), "size", None)
    device, failure = next(model.parameters()).device, None
    for size in filter(None, (_PROBE_SIZE, trained_size, *_OTHER_SIZES)):
        image = torch.zeros(1, input_bands(model), *size, device=device)
        try:
            with in_eval_mode(model):
                return choose_swaps(model, partial(_predict, model, image))
        except (RuntimeError, AssertionError, ValueError, TypeError) as error:
            failure = error
    raise InputError(
        f"dau_swap='auto' needs a network that runs on a bare image, and this one does not "
        f"({failure}). Name the layers: dau_swap=dict(layers=['decode_head'], type='AutoDAU')."
    )


def chosen_entries(choices: Sequence[Choice]) -> list[dict[str, Any]]:
    """As a config states them."""
    entries = []
    for choice in choices:
        for count in dict.fromkeys(choice.units.values()):
            names = [name for name, units in choice.units.items() if units == count]
            entries.append(dict(layers=names, type="AutoDAU", units=count))
    return entries


def describe_choices(choices: Sequence[Choice]) -> str:
    lines = [f"  {choice}" for choice in choices]
    if any(choice.units for choice in choices):
        return "\n".join(["dau_swap='auto' chose:", *lines])
    return "\n".join(["dau_swap='auto' finds nothing worth swapping, and changes nothing.", *lines])
