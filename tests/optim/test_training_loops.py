"""``parameter_groups`` in other people's training loops."""

import warnings

import pytest
import torch
from torch import nn
from torch.optim import AdamW, lr_scheduler

from dau_seg import AutoDAU, DAUConv2d, parameter_groups


def swapped(*widths):
    return nn.Sequential(AutoDAU(*widths, 3))


class OwnSGD(torch.optim.Optimizer):
    def __init__(self, groups):
        super().__init__(groups, dict(lr=0.01))

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter -= group["lr"] * parameter.grad


def movement(optimizer_for, schedule_for=lambda optimizer: lambda step: None, kind=AutoDAU):
    """Of each offset, in ten steps."""
    torch.manual_seed(0)
    layer, x = kind(8, 8, 3), torch.randn(2, 8, 9, 9)
    start, optimizer = layer.offset.detach().clone(), optimizer_for(layer)
    after_step = schedule_for(optimizer)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for step in range(1, 11):
            layer(x).sub(1).square().mean().backward()
            optimizer.step(), optimizer.zero_grad(), after_step(step)
    return layer.offset.detach() - start


def adamw(layer):
    return AdamW(parameter_groups(layer, 1e-4, optimizer=AdamW))


def stepping(scheduler):
    return lambda step: scheduler.step()


def test_one_learning_rate_written_into_every_group_keeps_the_offsets_pace():
    def by_hand(optimizer):
        def write(step):
            assert step == 1 or len({group["lr"] for group in optimizer.param_groups}) == 1
            for group in optimizer.param_groups:
                group["lr"] = 1e-4 * (1 - step / 20) ** 0.9

        return write

    scheduled = movement(adamw, lambda o: stepping(lr_scheduler.PolynomialLR(o, 20, 0.9)))
    assert scheduled.abs().mean() > 0.1
    torch.testing.assert_close(movement(adamw, by_hand), scheduled, atol=1e-3, rtol=0)


def test_one_peak_for_all_groups_keeps_the_offsets_own():
    def cycle(*peaks):
        return movement(adamw, lambda o: stepping(lr_scheduler.OneCycleLR(o, *peaks, 12)))

    torch.testing.assert_close(cycle(1e-2), cycle([1e-2, 0.1, 0.05]), atol=1e-3, rtol=0)


def test_a_group_for_each_parameter_gives_the_same_steps():
    def each(layer):
        own = [dict(params=[parameter], lr=1e-4) for parameter in layer.parameters()]
        groups = parameter_groups(own, 1e-3, optimizer=AdamW)
        assert len(groups) == len(own)
        return AdamW(groups)

    assert torch.equal(movement(each), movement(adamw))


def test_a_learning_rate_chosen_for_the_offsets_stays():
    layer = AutoDAU(8, 8, 3)
    own = [dict(params=[layer.weight]), dict(params=[layer.offset], lr=0.007)]
    assert [group["lr"] for group in parameter_groups(own, 0.01)] == [0.01, 0.007]


@pytest.mark.parametrize("kind", [AutoDAU, DAUConv2d])
def test_an_sgd_that_is_no_subclass_of_torchs_moves_the_offsets(kind):
    moved = movement(
        lambda layer: OwnSGD(parameter_groups(layer, 0.01, optimizer=OwnSGD)), kind=kind
    )
    assert 0.1 < moved.square().mean().sqrt() <= 1


def test_groups_keep_their_settings():
    body, head = swapped(8, 8), nn.Sequential(DAUConv2d(8, 8, 3))
    mine = [
        dict(params=body.parameters(), lr=0, momentum=0.5),
        dict(params=head.parameters(), weight_decay=0.1),
    ]
    groups = torch.optim.SGD(parameter_groups(mine, 0.01), 1).param_groups
    found = {
        id(p): (g["lr"], g["weight_decay"], g["momentum"]) for g in groups for p in g["params"]
    }
    parameters = body[0].weight, body[0].offset, head[0].weight, head[0].offset
    assert [found[id(p)] for p in parameters] == [
        (0, 0, 0.5),
        (0, 0, 0.5),
        (0.01, 0.1, 0),
        (5, 0, 0),
    ]
    named = torch.optim.SGD(parameter_groups(head.named_parameters(), 0.01)).param_groups
    assert [group["param_names"] for group in named] == [["0.weight", "0.bias"], ["0.offset"]]


@pytest.mark.parametrize("is_plain", [True, False])
def test_a_plain_optimiser_is_told_the_remedy_once(is_plain):
    model = swapped(8, 8)
    optimizer = torch.optim.SGD(
        model.parameters() if is_plain else parameter_groups(model, 0.01), 0.01
    )
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        optimizer.step(), optimizer.step()
    assert ["parameter_groups(model" in str(w.message) for w in warned] == [True] * is_plain
