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


def quickly_orthogonalised(matrix: Tensor) -> Tensor:
    """As ``orthogonalised``, but for rounding."""
    if has_bfloat16(matrix.device):
        return orthogonalised(matrix.bfloat16()).to(matrix.dtype)
    if 2 * len(matrix) > matrix.shape[1] or matrix.element_size() < 4:
        return orthogonalised(matrix)
    # Each round multiplies by a polynomial of the Gram matrix, which for a conv is far smaller.
    x, (a, b, c) = matrix / (matrix.norm() + 1e-12), _NEWTON_SCHULZ
    gram = x @ x.T
    factors: list[Tensor] = []
    for _ in range(5):
        if factors:
            gram = factors[-1] @ gram @ factors[-1]
        factors.append(torch.addmm(gram, gram, gram, beta=b, alpha=c))
        factors[-1].diagonal().add_(a)
    return torch.linalg.multi_dot([*reversed(factors), x])


def _is_matrix(parameter: Tensor) -> bool:
    return parameter.dim() > 1 and min(parameter.shape[:2]) >= _LEAST_SIDE


class MuonAdamW(torch.optim.AdamW):
    """Muon (Jordan et al. 2024) for weights that mix 8 channels or more, and AdamW for the rest.

    Muon's step is the orthogonalised momentum, scaled to the size of Adam's, so one rate serves
    both. It takes AdamW's arguments; a group with ``muon=False`` gets AdamW alone, as do the
    offsets of DAU layers.

    Args:
        quick: Orthogonalise in bfloat16 on a device that has instructions for it, and with fewer
            multiplications on any other. It changes the rounding, and shortens wide layers' steps.
    """

    def __init__(self, params: Any, *args: Any, quick: bool = False, **kwargs: Any) -> None:
        super().__init__(params, *args, **kwargs)
        if quick:  # as a default, it reaches later groups and survives a copy
            for group in self.defaults, *self.param_groups:
                group.setdefault("quick", True)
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
        direction = (quickly_orthogonalised if group.get("quick") else orthogonalised)(direction)
        size = group["lr"] * _ADAM_STEP_SIZE * max(direction.shape) ** 0.5
        parameter.mul_(1 - group["lr"] * group["weight_decay"])
        parameter.add_(
            direction.reshape(parameter.shape), alpha=size if group["maximize"] else -size
        )
