"""An optimiser for short schedules. ``torch.optim.Muon`` takes only matrices, and no convs."""

import inspect
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from .._device import has_bfloat16
from ..ops import OFFSET_MARK
from ._rates import live_offsets

_MIN_SIDE = 8
_MIN_BATCHED_SHAPE = 128, 2048  # smaller matrices share a batch
_NEWTON_SCHULZ = 3.4445, -4.775, 2.0315  # Jordan et al.'s coefficients, for five rounds
_ADAM_STEP_SIZE = 0.2  # the typical root mean square of Adam's step, at rate 1


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors, with every singular value near 1. It takes a batch too."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return orthogonalised(matrix.mT).mT
    norm = matrix.norm() if matrix.dim() == 2 else matrix.norm(dim=(1, 2), keepdim=True)
    multiply_add: Any = torch.addmm if matrix.dim() == 2 else torch.baddbmm
    x, (a, b, c) = matrix / (norm + 1e-12), _NEWTON_SCHULZ
    for _ in range(5):
        gram = x @ x.mT
        x = multiply_add(x, multiply_add(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def orthogonalised_in_batches(matrices: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """For a GPU, where small products cost their launch. Padding with zeros changes no result."""
    wide = [matrix.T if len(matrix) > matrix.shape[1] else matrix for matrix in matrices]
    batches = defaultdict(list)
    for index, matrix in enumerate(wide):
        sides = map(max, matrix.shape, _MIN_BATCHED_SHAPE)
        batches[tuple((side - 1).bit_length() for side in sides)].append(index)
    for members in batches.values():
        shapes = [wide[index].shape for index in members]
        batch = wide[0].new_zeros(len(members), *map(max, zip(*shapes, strict=True)), dtype=dtype)
        corners = [(n, slice(rows), slice(columns)) for n, (rows, columns) in enumerate(shapes)]
        torch._foreach_copy_([batch[corner] for corner in corners], [wide[i] for i in members])
        batch = orthogonalised(batch)
        for index, corner in zip(members, corners, strict=True):
            wide[index] = batch[corner]
    return [w if w.shape == m.shape else w.T for w, m in zip(wide, matrices, strict=True)]


def quickly_orthogonalised(matrix: Tensor) -> Tensor:
    """A faster ``orthogonalised``, equal up to rounding."""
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
    return parameter.dim() > 1 and min(parameter.shape[:2]) >= _MIN_SIDE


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
        hidden, offsets, alike = {}, live_offsets(), defaultdict(list)
        for group in self.param_groups:
            for parameter in group["params"] if group.get("muon", True) else ():
                is_offset = id(parameter) in offsets or hasattr(parameter, OFFSET_MARK)
                # A resumed parameter stays with AdamW if that has stepped it before.
                is_adams = is_offset or "exp_avg_sq" in self.state.get(parameter, ())
                if parameter.grad is not None and _is_matrix(parameter) and not is_adams:
                    key = parameter.device, parameter.dtype, group["betas"][0], group.get("quick")
                    # One at a time on a CPU, so that each stays in the cache.
                    alike[key, parameter.is_cpu and id(parameter)].append((parameter, group))
                    hidden[parameter] = parameter.grad
        for members in alike.values():
            self._step_matrices(*map(list, zip(*members, strict=True)))
        for parameter in hidden:
            parameter.grad = None
        # torch wraps a class's `step` to call the hooks, which this one's wrapper has done.
        inspect.unwrap(torch.optim.AdamW.step, stop=lambda step: not hasattr(step, "hooked"))(self)
        for parameter, grad in hidden.items():
            parameter.grad = grad
        return loss

    def _step_matrices(self, parameters: list[Any], groups: list[Any]) -> None:
        """They have one device, dtype and momentum."""
        first, momentum, is_quick = parameters[0], groups[0]["betas"][0], groups[0].get("quick")
        for parameter in parameters:
            if not (state := self.state[parameter]):  # under Adam's names, which loading expects
                state.update(
                    step=torch.tensor(0.0, device="cpu"), exp_avg=torch.zeros_like(parameter)
                )
        grads, means = [p.grad for p in parameters], [self.state[p]["exp_avg"] for p in parameters]
        torch._foreach_lerp_(means, grads, 1 - momentum)
        directions = [d.flatten(1) for d in torch._foreach_lerp(grads, means, momentum)]
        if first.is_cpu:
            directions = list(
                map(quickly_orthogonalised if is_quick else orthogonalised, directions)
            )
        else:
            dtype = torch.bfloat16 if is_quick and has_bfloat16(first.device) else first.dtype
            directions = orthogonalised_in_batches(directions, dtype)
        torch._foreach_mul_(
            parameters, [1 - group["lr"] * group["weight_decay"] for group in groups]
        )
        for parameter, group, direction in zip(parameters, groups, directions, strict=True):
            size = group["lr"] * _ADAM_STEP_SIZE * max(direction.shape) ** 0.5
            parameter.add_(
                direction.reshape(parameter.shape), alpha=size if group["maximize"] else -size
            )
