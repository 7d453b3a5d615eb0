"""Removing weak units (section 5.2 of the paper)."""

from collections.abc import Mapping
from typing import Any

from ._displacements import unit_weights

SWEEP_THRESHOLDS = (0, 0.01, 0.02, 0.05, 0.1, 0.25)


def prune(content: Mapping[str, Any], threshold: float) -> dict[str, Any]:
    """Zero the units below ``threshold`` times their layer's largest, in a checkpoint's content."""
    state, earlier, masks = dict(content["state_dict"]), content.get("pruned", {}), {}
    for name, weight in unit_weights(state).items():
        masks[name] = (weight.abs() < threshold * weight.abs().max()) | earlier.get(name, False)
        state[f"{name}.weight".lstrip(".")] = weight.masked_fill(masks[name], 0)
    pruned = dict(content, state_dict=state, pruned=masks)
    if "ema_state_dict" in content:  # the weights that a resumed run trains on, under EMAHook
        others = pruned["ema_state_dict"] = dict(content["ema_state_dict"])
        for name, mask in masks.items():
            others[f"module.{name}.weight"] = others[f"module.{name}.weight"].masked_fill(mask, 0)
    return pruned


def count_units(content: Mapping[str, Any]) -> tuple[int, float]:
    """The units that ``prune`` left, and the per cent that it removed."""
    masks = content["pruned"].values()
    total, removed = sum(mask.numel() for mask in masks), sum(int(mask.sum()) for mask in masks)
    return total - removed, 100 * removed / total
