import pytest
import torch
from torch import nn
from torch.nn import functional as F

from dau_seg.convert import _least_squares
from dau_seg.convert._least_squares import fit_layer
from dau_seg.ops import AutoDAU, conv_arguments, start_from_weights


def smooth(*shape):
    return F.avg_pool2d(torch.randn(shape), 5, 1)


@pytest.mark.parametrize("geometry", [dict(padding=2, dilation=2), dict(stride=2, bias=False)])
@torch.no_grad()
def test_the_weights_are_those_of_least_squares(geometry, monkeypatch):
    monkeypatch.setattr(_least_squares, "_RIDGE", 1e-6)
    monkeypatch.setattr(_least_squares, "_BLOCK", 5)
    conv, x = nn.Conv2d(6, 5, 3, **geometry), torch.randn(9, 6, 16, 16)
    layer = AutoDAU(*conv_arguments(conv), units=4)
    share = fit_layer("conv", layer, conv, x, conv(x))
    with torch.enable_grad():  # the loss is convex, so it is least where it has no slope
        loss = F.mse_loss(layer(x), conv(x))
        assert torch.autograd.grad(loss, layer.weight)[0].abs().max() < 1e-5
    variance = conv(x).var((0, 2, 3), correction=0).mean()
    assert share == pytest.approx(float(1 - loss / variance), abs=1e-4)


@torch.no_grad()
def test_a_very_wide_layer_is_fitted_in_parts(monkeypatch):
    conv, x = nn.Conv2d(8, 8, 3, padding=1), smooth(9, 8, 20, 20)
    layer = AutoDAU(*conv_arguments(conv), units=4)
    whole = fit_layer("conv", layer, conv, x, conv(x))
    monkeypatch.setattr(_least_squares, "_SAMPLES_AT_ONCE", 12)
    assert fit_layer("conv", layer, conv, x, conv(x)) == pytest.approx(whole, abs=0.02)
    start_from_weights(layer, conv.weight, conv.bias)
    assert 0.6 < 1 - F.mse_loss(layer(x), conv(x)) / conv(x).var((0, 2, 3)).mean() < whole
