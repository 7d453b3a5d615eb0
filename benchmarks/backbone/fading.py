"""Training starts with a unit on each tap, and five in nine fade out on the way."""

import torch
from torch import Tensor, nn

from dau_seg.ops.internal import dau_layers

KEPT, START, END = 4, 0.1, 0.6  # units, and shares of the run


class Fading:
    """Keeps each channel's strongest units or, ``freely``, the strongest of the whole layer."""

    def __init__(self, stage: nn.Module, steps: int, freely: bool) -> None:
        self.weights = [layer.weight for layer in dau_layers(stage).values()]
        self.start, self.end, self.freely = round(START * steps), round(END * steps), freely
        self.masks: list[Tensor] = []

    def _strongest(self, weight: Tensor) -> Tensor:
        strength = weight.norm(dim=0)
        if self.freely:
            return strength >= strength.quantile(1 - KEPT / strength.shape[1])
        return strength >= strength.topk(KEPT).values[:, -1:]

    @torch.no_grad()
    def after(self, step: int) -> None:
        if step == self.start:
            self.masks = list(map(self._strongest, self.weights))
        for weight, is_kept in zip(self.weights, self.masks, strict=False):
            weight.mul_(torch.where(is_kept, 1, 1 - 1 / max(1, self.end - step)))
