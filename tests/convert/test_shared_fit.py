"""The fit of a layer with shared offsets, and the activations that it is given."""

from copy import deepcopy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from dau_seg import AutoDAU, swap
from dau_seg.convert import _shared_fit
from dau_seg.convert._activations import Activations
from dau_seg.convert._shared_fit import fit_shared


def fitted(conv, x, wanted):
    layer = swap(conv, type="AutoDAU", units=4)
    with torch.no_grad():
        pairs = zip(x.split(3), wanted.split(3), strict=True)
        return layer, fit_shared(layer, conv.weight, pairs, torch.ones(conv.out_channels))


@pytest.mark.parametrize("geometry", [dict(padding=2, dilation=2), dict(stride=2, bias=False)])
def test_the_weights_are_those_of_least_squares(geometry, monkeypatch):
    monkeypatch.setattr(_shared_fit, "_RIDGE", 1e-6)
    monkeypatch.setattr(_shared_fit, "_ROWS_AT_ONCE", 5)
    conv, x = nn.Conv2d(6, 5, 3, **geometry).requires_grad_(), torch.randn(6, 6, 16, 16) + 1
    layer, share = fitted(conv, x, wanted := conv(x).detach())
    loss = F.mse_loss(layer(x), wanted)  # it is convex, so it is least where it has no slope
    for grad in torch.autograd.grad(
        loss, [p for n, p in layer.named_parameters() if "off" not in n]
    ):
        assert grad.abs().max() < 1e-4
    variance = wanted.var((0, 2, 3), correction=0).mean()
    assert share == pytest.approx(1 - loss.item() / variance.item(), abs=1e-4)


@pytest.mark.parametrize("features", [2048, 12], ids=["whole", "in blocks"])
def test_the_units_move_to_where_a_layers_were(features, monkeypatch):
    monkeypatch.setattr(_shared_fit, "_MAX_FEATURES", features)
    conv, source = nn.Conv2d(6, 16, 3, padding=1), AutoDAU(6, 16, 3, padding=1)
    source.offset.data = swap(conv, type="AutoDAU", units=4).offset.data
    source.offset.data += torch.empty_like(source.offset).uniform_(-0.3, 0.3)
    x = torch.randn(30, 6, 16, 16)
    layer, share = fitted(conv, x, source(x).detach())
    assert share > 0.99
    assert (layer.offset - source.offset).abs().mean() < 0.05


def test_a_fit_on_few_pixels_stays_close_to_the_fit_without_images():
    conv = nn.Conv2d(32, 32, 3, padding=1, bias=False)
    x, others = F.avg_pool2d(torch.randn(66, 32, 14, 14), 3, 1).split([2, 64])
    errors = [
        F.mse_loss(layer(others), conv(others))
        for layer in (fitted(conv, x, conv(x).detach())[0], swap(conv, type="AutoDAU", units=4))
    ]
    assert errors[0] < 1.3 * errors[1]


class Branching(nn.Module):
    """With a skip connection, a module that runs twice, and a change in place."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 1))
        self.convs = nn.ModuleList(nn.Conv2d(4, 4, 3, padding=1) for _ in range(3))
        self.relu, self.calls = nn.ReLU(inplace=True), []
        self.stem[0].register_forward_pre_hook(lambda _, inputs: self.calls.append(len(inputs[0])))

    def forward(self, x):
        skip = self.stem(x)
        x = self.convs[1](self.relu(self.convs[0](skip)))
        skip *= 2
        return self.convs[2](self.convs[2](self.relu(x) + skip))


@torch.no_grad()
def test_each_layer_gets_what_whole_passes_would_give_it_and_the_stem_runs_once():
    dense, batches = Branching(), [torch.randn(size, 4, 6, 6) for size in (1, 2, 3)]
    names = [f"convs.{index}" for index in range(3)]
    layers = {name: AutoDAU(4, 4, 3, padding=1) for name in names}
    activations, swapped = Activations(dense, layers, names, batches), deepcopy(dense)
    found = {names[0]: [next(activations.of(names[0]))]}  # the other batches catch up later
    found |= {name: list(activations.of(name)) for name in names[1:]}
    assert [size for size in dense.calls if size > 1] == [2, 3]
    for name in names:
        inputs, outputs = [], []
        swapped.get_submodule(name).register_forward_pre_hook(
            lambda _, i, to=inputs: to.append(i[0].clone())
        )
        dense.get_submodule(name).register_forward_hook(
            lambda _, i, o, to=outputs: to.append(o.clone())
        )
        for batch in batches[: len(found[name])]:
            swapped(batch), dense(batch)
        torch.testing.assert_close(found[name], list(zip(inputs, outputs, strict=True)))
        swapped.set_submodule(name, layers[name])
