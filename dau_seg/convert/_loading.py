"""Gives a model the DAU layers that a saved state dict needs."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, brief
from ..ops import SETTINGS_KEY, DAUConv2d, dau_layers, unpack_settings
from ._building import build_layer, install_layers
from ._convs import spatial_convs


def needs_every_tap(layer: DAUConv2d, weight: Tensor | None) -> bool:
    """Whether an ``AutoDAU`` without stated units needs one on each tap for these weights."""
    shape, taps = tuple(getattr(weight, "shape", ())), math.prod(layer.kernel_size)
    is_open = (
        getattr(layer, "open_settings", None) is not None and shape[:2] == layer.weight.shape[:2]
    )
    return is_open and (shape[2:] == layer.kernel_size or shape[2:] == (taps,) != (layer.units,))


def settle_units(model: nn.Module, state: Mapping[str, Tensor]) -> None:
    """For a model whose config leaves its units open, rebuild the layers that need more."""
    layers: dict[str, Any] = dau_layers(model)
    with torch.random.fork_rng([]):
        rebuilt = {
            name: build_layer(name, layer, dict(layer.open_settings, type="AutoDAU", units="exact"))
            for name, layer in layers.items()
            if needs_every_tap(layer, state.get(f"{name}.weight"))
        }
    install_layers(model, rebuilt)


def _read(path: Path) -> Mapping[str, Tensor]:
    files = sorted(path.glob("*.safetensors")) if path.is_dir() else [path]
    if not (files and files[0].is_file()):
        raise InputError(f"{path}: has no weights. Give their file, or save_pretrained's folder.")
    if files[0].suffix == ".safetensors":
        from safetensors.torch import load_file

        return {key: value for file in files for key, value in load_file(file).items()}
    content = torch.load(path, map_location="cpu", weights_only=True)
    return content.get("state_dict", content)


def _saved_settings(
    name: str, conv: nn.Conv2d | DAUConv2d, state: Mapping[str, Tensor]
) -> dict[str, Any]:
    sets, _, units, _ = state[f"{name}.offset"].shape
    is_learned, key = f"{name}.offset_gain" in state, f"{name}.{SETTINGS_KEY}"
    stored = unpack_settings(state[key], f"{name}.") if key in state else {}
    has_every_tap = units == math.prod(conv.kernel_size)
    sigma = stored.get("sigma", 0.0 if is_learned or has_every_tap else 0.5)
    return dict(
        type="AutoDAU" if is_learned else "DAU",
        units="exact" if stored.get("is_exact", has_every_tap and not sigma) else units,
        offset_groups=None if sets == conv.out_channels else sets,
        sigma=sigma,
        max_offset=stored.get("max_offset", 0) or (math.inf if stored and is_learned else None),
        offset_grad="gaussian" if stored.get("gaussian") else "exact",
    )


def load_swapped(
    model: nn.Module, state_dict: Mapping[str, Tensor] | str | Path, **layer_settings: Any
) -> nn.Module:
    """Swap the convs that are DAU layers in a saved state, in place, and load it.

    Args:
        model: The network as it was before ``swap`` or ``to_dau``.
        state_dict: Or its file, or a folder that transformers' ``save_pretrained`` wrote.
        layer_settings: Keys that the state lacks, such as ``backend``.

    Example:
        >>> from dau_seg import swap
        >>> def build():
        ...     return nn.Sequential(nn.Conv2d(16, 32, 3))
        >>> saved = swap(build(), units=3, keep_weights=False).state_dict()
        >>> load_swapped(build(), saved)[0].units
        3
    """
    state = state_dict if isinstance(state_dict, Mapping) else _read(Path(state_dict).expanduser())
    if is_bare := isinstance(model, nn.Conv2d):
        model, state = nn.Sequential(model), {f"0.{key}": value for key, value in state.items()}
    convs = {n: c for n, c in spatial_convs(model, DAUConv2d).items() if f"{n}.offset" in state}
    entries = model.state_dict(keep_vars=True)
    present = {id(value) for key, value in entries.items() if key in state}  # tied ones count once
    optional = f".{SETTINGS_KEY}", ".num_batches_tracked"
    missing = [k for k, v in entries.items() if id(v) not in present and not k.endswith(optional)]
    unexpected = [k for k in state if k not in entries and k.rpartition(".")[0] not in convs]
    if missing or unexpected:
        raise InputError(
            f"The state dict is for another network. Missing keys: {brief(missing) or 'none'}. "
            f"Unexpected keys: {brief(unexpected) or 'none'}."
        )
    if (
        any(f"{name}.{SETTINGS_KEY}" not in state for name in convs)
        and "sigma" not in layer_settings
    ):
        warnings.warn(
            "The state dict has no sigma, so the default is used. Give sigma=.", stacklevel=2
        )
    layers = {
        n: build_layer(n, c, _saved_settings(n, c, state) | layer_settings)
        for n, c in convs.items()
    }
    install_layers(model, layers)
    model.load_state_dict(state, strict=False)
    return model.get_submodule("0") if is_bare else model
