"""The paper's loss."""

from collections.abc import Sequence

import torch
from mmseg.registry import MODELS
from torch import Tensor, nn
from torch.nn import functional as F

from ..errors import InputError
from ..ops import without_autocast

# A running float32 sum drifts as it grows, so a larger image is summed in short rows.
_MAX_SUMMED_AT_ONCE, _ROW = 1 << 15, 1 << 10


def _in_rows(values: Tensor) -> Tensor:
    """From [..., pixels] to [..., rows, pixels of a row], padded with zeros."""
    if values.shape[-1] <= _MAX_SUMMED_AT_ONCE:
        return values.unsqueeze(-2)
    return F.pad(values, (0, -values.shape[-1] % _ROW)).unflatten(-1, (-1, _ROW))


@MODELS.register_module()
class LabelledCrossEntropy(nn.Module):
    """Cross-entropy averaged over the labelled pixels, and 0 where there are none.

    mmseg's ``CrossEntropyLoss`` fails when class weights meet void pixels.

    Args:
        class_weight: One weight for each class.
        balance: Also weighs each class by ``(its share of the batch + 0.01) ** -balance``,
            which favours rare classes and needs no statistics of the dataset.
        overlap_weight: Adds this many times one minus the soft mIoU of the batch's classes.
    """

    loss_name = "loss_ce"

    def __init__(
        self,
        class_weight: Sequence[float] | None = None,
        balance: float = 0.0,
        loss_weight: float = 1.0,
        overlap_weight: float = 0.0,
    ) -> None:
        super().__init__()
        self.class_weight, self.balance, self.loss_weight = class_weight, balance, loss_weight
        self.overlap_weight = overlap_weight
        # A buffer moves to the device once. Copying it there each step would make the host wait.
        self._weights: Tensor
        self.register_buffer("_weights", torch.tensor(class_weight or [1.0]), persistent=False)

    def forward(
        self, logits: Tensor, labels: Tensor, weight: Tensor | None = None, ignore_index: int = 255
    ) -> Tensor:
        classes = logits.shape[1]
        if self.class_weight and len(self.class_weight) != classes:
            raise InputError(
                f"class_weight has {len(self.class_weight)} values for {classes} classes. "
                "Give one for each class."
            )
        # Only gathers, scatters and plain sums: torch's own reductions of this loss, and
        # `bincount`, either wait for the host or are refused by CUDA's deterministic mode.
        wide = torch.promote_types(logits.dtype, torch.float32)
        scores = logits.to(wide).log_softmax(1).flatten(2)
        labelled = (labels != ignore_index).flatten(1)
        index = labels.flatten(1).long() * labelled
        true_scores, counted = scores.gather(1, index.unsqueeze(1))[:, 0], labelled.to(wide)

        index_rows = _in_rows(index).flatten(0, 1)

        def by_class(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(index_rows), classes)
            return sums.scatter_add(1, index_rows, _in_rows(values).flatten(0, 1)).sum(0)

        counts = by_class(counted)
        class_weight = self._weights * (counts / counts.sum().clamp(min=1) + 0.01) ** -self.balance
        shares = class_weight[index] * counted * (1 if weight is None else weight.flatten(1))
        total = (class_weight * counts).sum()
        loss = -(true_scores * shares).sum() / torch.where(total > 0, total, 1)
        if self.overlap_weight:
            with without_autocast(logits):
                rows = _in_rows(scores.exp()).transpose(1, 2).flatten(0, 1)
                guesses = (rows @ _in_rows(counted).flatten(0, 1).unsqueeze(2)).sum((0, 2))
            hits, present = by_class(true_scores.exp() * counted), counts > 0
            missed = (1 - hits / (guesses + counts - hits + 1)) * present
            loss = loss + self.overlap_weight * missed.sum() / present.sum().clamp(min=1)
        return self.loss_weight * loss
