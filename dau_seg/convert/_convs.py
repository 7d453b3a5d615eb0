"""Finds a model's convs, and says why one cannot be swapped safely."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from ..errors import InputError, brief

_MMCVS = "mmcv.cnn.bricks.wrappers", "Conv2d"
Layers = str | Sequence[str]  # names of convs or of modules that hold them; * is a wildcard


def spatial_convs(model: nn.Module, *more_kinds: type) -> dict[str, Any]:
    """The 2D convs with a kernel larger than 1x1, of any class."""
    kinds: Any = nn.Conv2d, nn.ConvTranspose2d, *more_kinds
    modules = model.named_modules()
    return {name: m for name, m in modules if isinstance(m, kinds) and m.kernel_size != (1, 1)}


def why_not_swappable(model: nn.Module, name: str) -> str:
    """Empty for a plain zero-padded ``nn.Conv2d``."""
    parts = name.split(".")
    conv: Any = model.get_submodule(name)
    owners = [model.get_submodule(".".join(parts[:depth])) for depth in range(len(parts))]
    if any(hasattr(owner, "lora_A") or hasattr(owner, "base_layer") for owner in owners):
        return "it is inside a LoRA or another adapter; merge that first"
    if hasattr(conv, "parametrizations"):
        kinds = (type(step).__name__ for steps in conv.parametrizations.values() for step in steps)
        return f"it is parametrized by {brief(kind.lstrip('_') for kind in kinds)}"
    if (kind := type(conv)) is not nn.Conv2d and (kind.__module__, kind.__name__) != _MMCVS:
        return f"a {kind.__module__}.Conv2d" if kind.__name__ == "Conv2d" else f"a {kind.__name__}"
    if not isinstance(conv.weight, nn.Parameter):
        hooks = (type(hook).__name__ for hook in conv._forward_pre_hooks.values())
        return f"a hook computes its weight: {brief(hooks)}"
    if getattr(getattr(conv, "_hf_hook", None), "offload", False):
        return "its weights are offloaded"
    if "forward" in vars(conv):
        return "its forward method has been replaced"
    return "" if conv.padding_mode == "zeros" else f"padding_mode={conv.padding_mode!r}"


def swappable_convs(model: nn.Module) -> dict[str, nn.Conv2d]:
    return {n: conv for n, conv in spatial_convs(model).items() if not why_not_swappable(model, n)}


def is_named(name: str, patterns: Layers) -> bool:
    patterns = [patterns] if isinstance(patterns, str) else patterns
    return any(fnmatchcase(name, p) or fnmatchcase(name, f"{p}.*") for p in patterns)


def named_convs(model: nn.Module, patterns: Layers) -> list[str]:
    convs = spatial_convs(model)
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not any(is_named(name, pattern) for name in convs):
            raise InputError(
                f"layers: {pattern!r} names no Conv2d larger than 1x1. "
                f"The model has: {brief(convs, 12) or 'none'}."
            )
    return [name for name in convs if is_named(name, patterns)]


def refusals(model: nn.Module, names: Collection[str]) -> dict[str, str]:
    """For those of the convs that must stay dense, the reason."""
    reasons = {name: why_not_swappable(model, name) for name in names}
    free = {model.get_submodule(name) for name in names if not reasons[name]}
    others = (m for m in model.named_modules() if m[1] not in free)
    owners = {p: name for name, module in others for p in module.parameters(recurse=False)}
    for name in names:
        tied = [owners[p] for p in model.get_submodule(name).parameters() if p in owners]
        reasons[name] = reasons[name] or "".join(f"its weights are tied to {n}" for n in tied[:1])
    return {name: reason for name, reason in reasons.items() if reason}
