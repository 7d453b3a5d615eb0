"""Logits land on the pixels that their cells saw, and the loss holds at any size."""

import pytest
import torch
from mmengine.structures import PixelData
from mmseg.structures import SegDataSample
from torch.nn import functional as F

from dau_seg.models import AlignedFCNHead, LabelledCrossEntropy


@pytest.mark.parametrize("size", [96, 100, 103])
@pytest.mark.parametrize(
    ("kernel", "stride", "padding", "stated"),
    [(1, 8, 0, {}), (14, 14, 0, dict(stride=14, origin=6.5)), (5, 4, 0, dict(stride=4, origin=2))],
)
def test_a_ramp_comes_back_in_place(size, kernel, stride, padding, stated):
    ramp = torch.arange(float(size)).expand(1, 1, size, size)
    cells = F.avg_pool2d(ramp, kernel, stride, padding)
    back = AlignedFCNHead(1, num_classes=2, **stated).upsample(cells, size, size)
    torch.testing.assert_close(back, ramp.clamp(cells.min(), cells.max()))


@pytest.mark.parametrize("size", [100, 103, 111])
def test_a_backbone_that_rounds_down_is_recognised(size):
    ramp = torch.arange(float(size)).expand(1, 1, size, size)
    cells = F.avg_pool2d(ramp, 8)
    back = AlignedFCNHead(1, num_classes=2).upsample(cells, size, size)
    torch.testing.assert_close(back, ramp.clamp(cells.min(), cells.max()))


@pytest.mark.parametrize("stride", [1, 2, 4])
@pytest.mark.parametrize("loss_stride", [1, 2, 3, 8])
def test_the_loss_reads_the_predicted_logits(stride, loss_stride):
    head = AlignedFCNHead(1, num_classes=3, loss_stride=loss_stride)
    labels, cells = (
        torch.randint(3, (1, 37, 45)),
        torch.randn(1, 3, 37, 45)[..., ::stride, ::stride],
    )
    loss = head.loss_by_feat(cells, [SegDataSample(gt_sem_seg=PixelData(data=labels))])["loss_ce"]
    by_pixel = F.cross_entropy(head.upsample(cells, 37, 45), labels, reduction="none")
    torch.testing.assert_close(loss, by_pixel[:, ::loss_stride, ::loss_stride].mean())


def test_the_overlap_loss_of_a_large_crop_is_that_of_its_tile():
    labels = (torch.arange(32) == 0).long().expand(1, 32, 32)
    logits, loss = 3.0 * F.one_hot(labels).movedim(3, 1), LabelledCrossEntropy(overlap_weight=1)
    large = logits.tile(30, 30), labels.tile(30, 30)
    share, counts = torch.tensor(3.0).double().sigmoid(), torch.tensor([31, 1])
    overlap = share * counts / (counts + (1 - share) * counts.flip(0))
    assert loss(*large).item() == pytest.approx((1 - overlap.mean() - share.log()).item(), rel=1e-3)
