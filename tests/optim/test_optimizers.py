"""Offsets under each optimiser, in plain PyTorch and under mmengine."""

import pytest
import torch
from mmengine.optim import OptimWrapperDict, build_optim_wrapper
from mmengine.registry import PARAM_SCHEDULERS, DefaultScope
from torch import distributed, nn

from dau_seg.engine._optimizer import keeping_offset_rates
from dau_seg.models import MuonAdamW
from dau_seg.ops import DAUConv2d, dau_conv2d, parameter_groups


def wrapped(model, **optimizer):
    config = dict(
        type="OptimWrapper", optimizer=optimizer, constructor="DAUOptimWrapperConstructor"
    )
    with DefaultScope.overwrite_default_scope("mmseg"):
        return build_optim_wrapper(model, config)


def rate_of(parameter, groups):
    return next(group["lr"] for group in groups if any(p is parameter for p in group["params"]))


@pytest.mark.parametrize(
    ("kind", "lr", "settings", "expected"),
    [
        ("SGD", 0.01, {}, 5),
        ("SGD", 0.01, dict(offset_groups=1), 0.5),
        ("SGD", 0.01, dict(groups=4), 5),
        ("AdamW", 1e-4, {}, 0.01),
        ("AdamW", 0.003, dict(offset_groups=1), 0.03),
    ],
)
def test_one_rule_sets_the_offsets_rate(kind, lr, settings, expected):
    layer = DAUConv2d(4, 4, 3, **settings)
    plain = parameter_groups(layer, lr, optimizer=getattr(torch.optim, kind))
    for groups in plain, wrapped(layer, type=kind, lr=lr).optimizer.param_groups:
        assert rate_of(layer.offset, groups) == pytest.approx(expected)
        assert rate_of(layer.weight, groups) == lr


@pytest.mark.parametrize("fused", [False, True])
def test_muon_under_a_loss_scaler_skips_an_overflow_and_unscales(fused):
    weights = []
    for scaler in torch.amp.GradScaler("cpu"), torch.amp.GradScaler("cpu", enabled=False):
        torch.manual_seed(0)
        conv, x = nn.Conv2d(8, 8, 3), torch.randn(2, 8, 6, 6)
        optimizer = MuonAdamW(conv.parameters(), fused=fused)
        for factor in [1, torch.inf, 1] if scaler.is_enabled() else [1, 1]:
            optimizer.zero_grad()
            scaler.scale(conv(x).square().mean() * factor).backward()
            scaler.step(optimizer)
            scaler.update()
        weights.append(conv.state_dict())
    torch.testing.assert_close(*weights)


def test_muon_tells_offsets_from_kernels_of_their_shape():
    conv, layer, bare = nn.Conv2d(8, 8, 2), DAUConv2d(8, 8, 3), nn.Parameter(torch.rand(8, 8, 2, 2))
    optimizer = MuonAdamW([conv.weight, layer.offset, bare])
    dau_conv2d(layer(conv(torch.randn(1, 8, 6, 6))), torch.randn(8, 8, 2), bare).sum().backward()
    optimizer.step()
    by_adam = ["exp_avg_sq" in optimizer.state[p] for p in (conv.weight, layer.offset, bare)]
    assert by_adam == [False, True, True]


def test_a_sharded_optimizer_steps_as_the_plain_one():
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        states = []
        for kind in dict(type="SGD"), dict(type="ZeroRedundancyOptimizer", optimizer_type="SGD"):
            torch.manual_seed(0)
            layer = DAUConv2d(4, 4, 3)
            wrapper = wrapped(layer, **kind, lr=0.01, weight_decay=0.1)
            wrapper.update_params(layer(torch.randn(1, 4, 6, 6)).square().mean())
            states.append(layer.state_dict())
    finally:
        distributed.destroy_process_group()
    torch.testing.assert_close(*states)


def test_one_cycle_keeps_each_optimizers_offset_rate():
    layers = dict(own=DAUConv2d(4, 4, 3), shared=DAUConv2d(4, 4, 3, offset_groups=1))
    wrappers = OptimWrapperDict(**{n: wrapped(m, type="SGD", lr=0.1) for n, m in layers.items()})
    cycle = dict(type="OneCycleLR", eta_max=0.1, total_steps=9, by_epoch=False)
    for (name, (config,)), factor in zip(
        keeping_offset_rates([cycle], wrappers).items(), (500, 50), strict=True
    ):
        PARAM_SCHEDULERS.build(dict(config, optimizer=wrappers[name]))
        offset, weight = (
            rate_of(p, wrappers[name].param_groups)
            for p in (layers[name].offset, layers[name].weight)
        )
        assert offset / weight == pytest.approx(factor)


def stepped(layer, optimizer):
    layer(torch.randn(1, layer.in_channels, 6, 6)).square().mean().backward()
    optimizer.step()


@pytest.mark.filterwarnings("error")
def test_groups_made_for_another_optimizer_are_warned_of():
    layer = DAUConv2d(4, 4, 3)
    stepped(layer, torch.optim.SGD(parameter_groups(layer, 0.01)))
    with pytest.warns(UserWarning, match="optimizer=AdamW"):
        stepped(layer, torch.optim.AdamW(parameter_groups(layer, 0.01)))
    with pytest.warns(UserWarning, match="optimizer=SGD"):
        stepped(layer, torch.optim.SGD(parameter_groups(layer, 0.01, optimizer=torch.optim.Adam)))


def test_muon_calls_each_step_hook_once():
    layer, calls = nn.Conv2d(8, 8, 3), []
    torch.optim.AdamW(layer.parameters())  # which makes torch wrap that class's step too
    optimizer = MuonAdamW(layer.parameters())
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    bias = layer.bias.detach().clone()
    stepped(layer, optimizer)
    assert calls == ["before", "after"]
    assert (layer.bias != bias).all()


@pytest.mark.parametrize(("has_bfloat16", "tolerance"), [(False, 0.01), (True, 0.1)])
@pytest.mark.parametrize("shape", [(16, 8, 3, 3), (40, 8, 1, 1)])
def test_quick_muon_takes_nearly_the_same_step(has_bfloat16, tolerance, shape, monkeypatch):
    monkeypatch.setattr("dau_seg.optim._muon.has_bfloat16", lambda device: has_bfloat16)
    torch.manual_seed(0)
    grad, steps = torch.randn(shape) * torch.logspace(0, -4, shape[0]).view(-1, 1, 1, 1), []
    for quick in False, True:
        weight = torch.nn.Parameter(torch.zeros_like(grad))
        weight.grad = grad.clone()
        MuonAdamW([weight], quick=quick).step()
        steps.append(weight.detach())
    assert (steps[1] - steps[0]).norm() < tolerance * steps[0].norm()
