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
    """

    loss_name = "loss_ce"

    def __init__(self, class_weight: Sequence[float] | None = None, loss_weight: float = 1.0) -> None:
        super().__init__()
        self.class_weight, self.loss_weight = class_weight, loss_weight

    def forward(
        self, logits: Tensor, labels: Tensor, weight: Tensor | None = None, ignore_index: int = 255
    ) -> Tensor:
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        labelled = labels != ignore_index
        if self.class_weight is None:
            class_weight, total = None, labelled.sum()
        elif len(self.class_weight) == logits.shape[1]:
            class_weight = logits.new_tensor(self.class_weight)
            total = (class_weight[labels * labelled] * labelled).sum()
        else:
            raise InputError(
                f"class_weight has {len(self.class_weight)} values for {logits.shape[1]} classes. "
                "Give one for each class."
            )
        losses = F.cross_entropy(
            logits, labels, class_weight, ignore_index=ignore_index, reduction="none"
        )
        if weight is not None:
            losses = losses * weight
        return self.loss_weight * losses.sum() / torch.where(total > 0, total, 1)
