"""The entry of a layer's state dict that holds its settings.

It is a tensor of ten values, so that it survives safetensors, renamed keys, averaging and casts.
"""

import math
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, brief
from ._placement import PADDING_MODES, Placement

SETTINGS_KEY = "settings"
_FORMAT = 2
_ROUNDING = 2**-7  # of bfloat16, to which a state dict may have been cast
_FLAGS = "is_exact", "is_pretrained", "gaussian"  # from format 2 on, in bits above the padding mode


def pack_settings(layer: Any) -> Tensor:
    placement, limit = Placement.of(layer), layer.max_offset or math.inf
    flags = layer.is_exact + 2 * layer.is_pretrained + 4 * (layer.offset_grad == "gaussian")
    mode = PADDING_MODES.index(layer.padding_mode) + 4 * flags
    values = _FORMAT, layer.sigma, limit if limit < math.inf else 0, mode, *layer.stride
    values += (*placement.centre, *placement.size_change)
    device = next(layer.parameters(), torch.empty(0)).device
    return torch.tensor(values, dtype=torch.float32, device="cpu").to(device, non_blocking=True)


def unpack_settings(stored: Tensor, prefix: str) -> dict[str, Any]:
    if stored.is_meta:
        return {}
    version, sigma, limit, mode, *geometry = (float(f"{v:.7g}") for v in stored.flatten().tolist())
    if round(version) > _FORMAT:
        raise InputError(f"{prefix}{SETTINGS_KEY}: is from a newer dau-seg. Upgrade to read it.")
    settings = dict(sigma=sigma, max_offset=limit, padding_mode=round(mode) % 4)
    settings |= {"stride": geometry[:2], "padding or kernel size": geometry[2:]}  # type: ignore[dict-item]
    flags = {name: bool(round(mode) & 4 << bit) for bit, name in enumerate(_FLAGS)}
    return settings | flags if round(version) > 1 else settings


def differing_settings(layer: Any, stored: Tensor, prefix: str) -> dict[str, Any]:
    """The stored values of the settings that decide the output, where the layer has others."""
    theirs = {key: v for key, v in unpack_settings(stored, prefix).items() if key not in _FLAGS}
    ours = unpack_settings(pack_settings(layer), prefix)
    as_tensor = partial(torch.tensor, dtype=torch.float32, device="cpu")
    return {
        key: value
        for key, value in theirs.items()
        if not as_tensor(value).allclose(as_tensor(ours.get(key, value)), _ROUNDING)
    }


def check_stored_settings(layer: Any, offset: Tensor, stored: Tensor, prefix: str) -> None:
    """Once the parameters are loaded. It raises, since mmengine would only log a failed load."""
    differing, name = differing_settings(layer, stored, prefix), prefix.rstrip(".") or "the layer"
    if "max_offset" in differing and not offset.is_meta:
        limits = differing["max_offset"] or math.inf, layer.max_offset or math.inf
        if offset.abs().max() <= min(limits):  # neither limit has any effect
            del differing["max_offset"]
    for key in "sigma", "max_offset":
        if key in differing:
            value = f"{differing[key]:.4g}" if differing[key] or key == "sigma" else None
            raise InputError(
                f"{name} must have {key}={value}, as when its weights were saved, and has "
                f"{getattr(layer, key)}. Build it so or, to change that on purpose, delete the "
                f"state dict's key {prefix + SETTINGS_KEY!r}."
            )
    if differing:  # as with nn.Conv2d these may change, as when a classifier's strides are removed
        text = f"{name} has another {brief(differing)} than its weights were saved with."
        warnings.warn(text, stacklevel=2)
