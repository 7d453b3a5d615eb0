"""The paper's loss."""

from collections.abc import Sequence

import torch
from mmseg.registry import MODELS
from torch import Tensor, nn
from torch.nn import functional as F

from ..errors import InputError


@MODELS.register_module()
class LabelledCrossEntropy(nn.Module):
    """Cross-entropy averaged over the labelled pixels, and 0 where there are none.

    mmseg's ``CrossEntropyLoss`` fails when class weights meet void pixels.

    Args:
        class_weight: One weight for each class.
        balance: Also weighs each class by ``(its share of the batch + 0.01) ** -balance``,
            which favours rare classes and needs no statistics of the dataset.
    """

    loss_name = "loss_ce"

    def __init__(
        self,
        class_weight: Sequence[float] | None = None,
        balance: float = 0.0,
        loss_weight: float = 1.0,
    ) -> None:
        super().__init__()
        self.class_weight, self.balance, self.loss_weight = class_weight, balance, loss_weight

    def forward(
        self, logits: Tensor, labels: Tensor, weight: Tensor | None = None, ignore_index: int = 255
    ) -> Tensor:
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        classes = logits.shape[1]
        class_weight = logits.new_tensor(self.class_weight or [1.0] * classes)
        if len(class_weight) != classes:
            raise InputError(
                f"class_weight has {len(class_weight)} values for {classes} classes. "
                "Give one for each class."
            )
        counts = (
            labels.masked_fill(labels == ignore_index, classes)
            .flatten()
            .bincount(minlength=classes)
        )
        counts = counts[:classes]
        class_weight *= (counts / counts.sum().clamp(min=1) + 0.01) ** -self.balance
        reduction = "sum" if weight is None else "none"
        loss = F.cross_entropy(
            logits, labels, class_weight, ignore_index=ignore_index, reduction=reduction
        )
        if weight is not None:
            loss = (loss * weight).sum()
        total = (class_weight * counts).sum()
        return self.loss_weight * loss / torch.where(total > 0, total, 1)
