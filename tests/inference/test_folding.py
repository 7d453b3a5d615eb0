"""A batch norm is folded where that changes nothing, and nowhere else."""

import pytest
import torch
from mmcv.cnn import ConvModule
from mmengine.model import revert_sync_batchnorm
from torch import nn

from dau_seg.inference import fold_batch_norms


class NormWithActivation(nn.BatchNorm2d):
    def forward(self, x):
        return super().forward(x).relu()


class Conv2d(nn.Conv2d):
    def _conv_forward(self, x, weight, bias):
        return super()._conv_forward(x, weight / weight.std(), bias)


def hooked(module):
    module.register_forward_hook(lambda _, inputs, output: output.relu())
    return module


def stock(conv):
    block = ConvModule(4, 4, 3, conv_cfg=dict(type=conv), norm_cfg=dict(type="SyncBN"))
    return revert_sync_batchnorm(block)


@pytest.mark.parametrize(
    ("build", "is_folded"),
    [
        (lambda: stock("Conv2d"), True),
        (lambda: stock("AutoDAU"), True),
        (lambda: nn.Sequential(nn.Conv2d(4, 4, 3), nn.SyncBatchNorm(4)), True),
        (lambda: nn.Sequential(nn.Conv2d(4, 4, 3), NormWithActivation(4)), False),
        (lambda: nn.Sequential(Conv2d(4, 4, 3), nn.BatchNorm2d(4)), False),
        (lambda: nn.Sequential(hooked(nn.Conv2d(4, 4, 3)), nn.BatchNorm2d(4)), False),
        (lambda: nn.Sequential(nn.Conv2d(4, 4, 3), hooked(nn.BatchNorm2d(4))), False),
    ],
)
def test_folding_keeps_the_output(build, is_folded):
    model, image = build().eval(), torch.randn(1, 4, 9, 9)
    (norm,) = (module for module in model.modules() if hasattr(module, "running_var"))
    for tensor in norm.weight, norm.bias, norm.running_mean, norm.running_var:
        tensor.data.uniform_(0.5, 2)
    expected = model(image)
    fold_batch_norms(model)
    torch.testing.assert_close(model(image), expected, atol=1e-4, rtol=1e-4)
    assert (norm not in model.modules()) == is_folded
