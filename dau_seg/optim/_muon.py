"""An optimiser for short schedules. ``torch.optim.Muon`` takes only matrices, and no convs."""

import inspect
from typing import Any

import torch
from torch import Tensor

from ..ops.internal import OFFSET_MARK, live_offsets
from ._bfloat16 import has_bfloat16

_LEAST_SIDE = 8
_NEWTON_SCHULZ = 3.4445, -4.775, 2.0315  # Jordan et al.'s coefficients, for five rounds
_ADAM_STEP_SIZE = 0.2  # the typical root mean square of Adam's step, at rate 1


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors, with every singular value near 1."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x, (a, b, c) = matrix / (matrix.norm() + 1e-12), _NEWTON_SCHULZ
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def _is_matrix(parameter: Tensor) -> bool:
    return parameter.dim() > 1 and min(parameter.shape[:2]) >= _LEAST_SIDE


class MuonAdamW(torch.optim.AdamW):
    """Muon (Jordan et al. 2024) for weights that mix 8 channels or more, and AdamW for the rest.

    Muon's step is the orthogonalised momentum, scaled to the size of Adam's, so one rate serves
    both. It takes AdamW's arguments; a group with ``muon=False`` gets AdamW alone, as do the
    offsets of DAU layers.

    Args:
        bfloat16: Orthogonalise in bfloat16, as Muon's authors do, on a device that has
            instructions for it. For wide layers that is a large part of a step's time.
    """

    def __init__(self, params: Any, *args: Any, bfloat16: bool = False, **kwargs: Any) -> None:
        super().__init__(params, *args, **kwargs)
        if bfloat16:  # as a default, it reaches later groups and survives a copy
            for group in self.defaults, *self.param_groups:
                group.setdefault("bfloat16", True)
        # With fused=True, a GradScaler would leave unscaling and skipping to AdamW's kernel, which
        # Muon's step never enters.
        self._step_supports_amp_scaling = False

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        hidden, offsets = {}, live_offsets()
        for group in self.param_groups:
            for parameter in group["params"] if group.get("muon", True) else ():
                is_offset = id(parameter) in offsets or hasattr(parameter, OFFSET_MARK)
                # A resumed parameter stays with AdamW if that has stepped it before.
                is_adams = is_offset or "exp_avg_sq" in self.state.get(parameter, ())
                if parameter.grad is not None and _is_matrix(parameter) and not is_adams:
                    self._step_matrix(parameter, parameter.grad, group)
                    hidden[parameter], parameter.grad = parameter.grad, None
        # torch wraps a class's `step` to call the hooks, which this one's wrapper has done.
        inspect.unwrap(torch.optim.AdamW.step, stop=lambda step: not hasattr(step, "hooked"))(self)
        for parameter, grad in hidden.items():
            parameter.grad = grad
        return loss

    def _step_matrix(self, parameter: Tensor, grad: Tensor, group: dict[str, Any]) -> None:
        state, momentum = self.state[parameter], group["betas"][0]
        if not state:  # under Adam's names, which its loading expects
            state.update(step=torch.tensor(0.0, device="cpu"), exp_avg=torch.zeros_like(parameter))
        state["exp_avg"].lerp_(grad, 1 - momentum)
        direction = grad.lerp(state["exp_avg"], momentum).flatten(1)
        if group.get("bfloat16") and has_bfloat16(direction.device):
            direction = direction.bfloat16()
        direction = orthogonalised(direction).to(parameter.dtype)
        size = group["lr"] * _ADAM_STEP_SIZE * max(direction.shape) ** 0.5
        parameter.mul_(1 - group["lr"] * group["weight_decay"])
        parameter.add_(
            direction.reshape(parameter.shape), alpha=size if group["maximize"] else -size
        )
