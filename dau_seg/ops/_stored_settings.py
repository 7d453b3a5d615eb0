"""The entry of a layer's state dict that holds its settings.

It is a tensor, so that it survives safetensors, renamed keys, averaging and casts.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, brief
from ._placement import PADDING_MODES, Placement

SETTINGS_KEY = "settings"
_FORMAT = 1
_ROUNDING = 2**-7  # of bfloat16, to which a state dict may have been cast


def _settings(layer: Any) -> dict[str, tuple[float, ...]]:
    placement = Placement.of(layer)
    limit = layer.max_offset or math.inf
    return {
        "sigma": (layer.sigma,),
        "max_offset": (limit if limit < math.inf else 0,),
        "padding_mode": (PADDING_MODES.index(layer.padding_mode),),
        "stride": layer.stride,
        "padding or kernel size": (*placement.centre, *placement.size_change),
    }


def pack_settings(layer: Any) -> Tensor:
    values = [_FORMAT, *(value for setting in _settings(layer).values() for value in setting)]
    device = next(layer.parameters(), torch.empty(0)).device
    return torch.tensor(values, dtype=torch.float32, device="cpu").to(device, non_blocking=True)


def differing_settings(layer: Any, stored: Tensor, prefix: str) -> dict[str, list[float]]:
    """The stored values of the settings in which the layer differs."""
    if stored.is_meta:
        return {}
    version, *values = stored.flatten().tolist()
    if round(version) > _FORMAT:
        raise InputError(f"{prefix}{SETTINGS_KEY}: is from a newer dau-seg. Upgrade to read it.")
    differing = {}
    for name, ours in _settings(layer).items():
        theirs, values = values[: len(ours)], values[len(ours) :]
        if not all(
            math.isclose(a, b, rel_tol=_ROUNDING) for a, b in zip(ours, theirs, strict=False)
        ):
            differing[name] = theirs
    return differing


def check_stored_settings(layer: Any, offset: Tensor, stored: Tensor, prefix: str) -> None:
    """Once the parameters are loaded. It raises, since mmengine would only log a failed load."""
    differing, name = differing_settings(layer, stored, prefix), prefix.rstrip(".") or "the layer"
    if "max_offset" in differing and not offset.is_meta:
        limits = differing["max_offset"][0] or math.inf, layer.max_offset or math.inf
        if offset.abs().max() <= min(limits):  # neither limit has any effect
            del differing["max_offset"]
    for key in "sigma", "max_offset":
        if key in differing:
            value = (
                "None"
                if (key, differing[key]) == ("max_offset", [0])
                else f"{differing[key][0]:.4g}"
            )
            raise InputError(
                f"{name} must have {key}={value}, as when its weights were saved, and has "
                f"{getattr(layer, key)}. Build it so or, to change that on purpose, delete the "
                f"state dict's key {prefix + SETTINGS_KEY!r}."
            )
    if differing:  # as with nn.Conv2d these may change, as when a classifier's strides are removed
        warnings.warn(
            f"{name} has another {brief(differing)} than its weights were saved with.",
            stacklevel=2,
        )
