"""What happens to the offsets' groups around each step of any optimiser."""

import warnings
from typing import Any
from weakref import WeakSet

import torch
from torch.optim import Optimizer

from ._rates import FOLLOWS, MADE_FOR_SGD, NORMALISED, is_sgd, live_offsets, offset_settings

_GIVEN_RATE = "lr_outside_step"
_checked: WeakSet[Optimizer] = WeakSet()


@torch.no_grad()
def _normalise_gradients(optimizer: Optimizer) -> None:
    """Under SGD too, a learning rate is then a step in pixels, whatever the layer and the loss."""
    for group in optimizer.param_groups:
        for parameter in group["params"] if group.get(NORMALISED) else ():
            if (grad := parameter.grad) is not None:
                wide = torch.promote_types(grad.dtype, torch.float32)
                size = torch.linalg.vector_norm(grad, dtype=wide) / grad.numel() ** 0.5
                factor = (1 - group.get("momentum", 0)) / (size + 1e-20)
                # A fused step has yet to divide by the loss's scale.
                scale = getattr(optimizer, "grad_scale", None)
                grad.copy_(grad.to(wide) * (factor if scale is None else factor * scale))


def _scale_overwritten_rates(groups: list[dict[str, Any]]) -> None:
    """Offsets that were given their weights' schedule follow its shape, from their own peak."""
    for index, group in enumerate(groups):
        distance, peak, own = group.get(FOLLOWS, (0, 0, 0))
        lr, home = group.get("lr"), groups[(index + distance) % len(groups)]
        if isinstance(lr, float) and distance and peak and lr == home["lr"]:
            peak = group.get("max_lr", max(peak, lr))
            group[FOLLOWS], group[_GIVEN_RATE] = (distance, peak, own), lr
            group["lr"] = own * lr / peak


def _check_first_step(optimizer: Optimizer) -> None:
    inner = getattr(optimizer, "optim", optimizer)  # inside a sharded one
    kind, groups = type(inner), {id(p): g for g in optimizer.param_groups for p in g["params"]}
    remedy = f"dau_seg.parameter_groups(model, lr, optimizer={kind.__name__})"
    takes_sgd_steps = is_sgd(kind) or (
        "nesterov" in inner.defaults and "betas" not in inner.defaults
    )
    for offset in (offset for key, offset in live_offsets().items() if key in groups):
        group = groups[id(offset.parameter)]
        of_weights = groups.get(id(next(offset.layer.parameters())), {})
        rate = float(group.get("initial_lr", group.get("lr")) or 0)
        is_shared = FOLLOWS not in group and group.get("lr") == of_weights.get("lr")
        if group.get(MADE_FOR_SGD, takes_sgd_steps) != takes_sgd_steps:
            text = f"The offsets' learning rate of {rate:g} does not suit {kind.__name__}."
            return warnings.warn(f"{text} Use {remedy}.", stacklevel=1)
        wanted = offset_settings(offset, rate, kind, None)
        is_slow = 3 * rate < wanted["lr"] or (is_sgd(kind) and NORMALISED in wanted.keys() - group)
        if is_shared and is_slow and rate and offset.parameter.requires_grad:
            return warnings.warn(
                "DAU offsets have the weights' learning rate, at which they hardly move. Use "
                f"{kind.__name__}({remedy}) or, in an mmseg config, "
                "optim_wrapper=dict(constructor='DAUOptimWrapperConstructor').",
                stacklevel=1,
            )


def before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
    if not torch.compiler.is_compiling() and optimizer not in _checked:
        _checked.add(optimizer)
        _check_first_step(optimizer)
    _scale_overwritten_rates(optimizer.param_groups)
    if not any(group.get(NORMALISED) for group in optimizer.param_groups):
        return None
    closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
    if closure is None:
        return _normalise_gradients(optimizer)

    def normalising() -> Any:
        loss = closure()
        _normalise_gradients(optimizer)
        return loss

    return args[:1], dict(kwargs, closure=normalising)


def after_step(optimizer: Optimizer, *unused: Any) -> None:
    """A scheduler may compute the next learning rate from the one that it set."""
    for group in optimizer.param_groups:
        if _GIVEN_RATE in group:
            group["lr"] = group.pop(_GIVEN_RATE)
