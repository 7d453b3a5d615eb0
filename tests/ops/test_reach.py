"""A learned reach, and AutoDAU, in plain PyTorch."""

from copy import deepcopy

import pytest
import torch
from torch import nn

from dau_seg import DAUConv2d, swap
from dau_seg.errors import InputError
from dau_seg.ops import dau_conv2d, parameter_groups


def auto(*args, **kwargs):
    return swap(nn.Conv2d(*args, **kwargs), type="AutoDAU", keep_weights=False)


def test_a_unit_lies_at_its_offset_times_its_factor_within_the_bound():
    layer = DAUConv2d(4, 6, 3, padding=1, units=3, reach="learned", max_offset=5).double()
    nn.init.uniform_(layer.offset_gain, -1, 3)
    x, place = torch.randn(2, 4, 15, 17).double(), layer.offset * layer.offset_gain.exp()
    assert place.abs().max() > 5
    torch.testing.assert_close(
        layer(x), dau_conv2d(x, layer.weight, place.clamp(-5, 5), layer.bias)
    )
    nn.init.constant_(layer.offset_gain, 1e4)
    assert layer(x).isfinite().all()


def test_both_offset_parameters_have_exact_gradients():
    layer, x = auto(5, 2, 3).double(), torch.randn(1, 5, 7, 7).double()

    def run(offset, gain):
        return torch.func.functional_call(layer, dict(offset=offset, offset_gain=gain), x)

    assert torch.autograd.gradcheck(run, (layer.offset, layer.offset_gain))


@pytest.mark.parametrize(("groups", "sets"), [(1, 1), (2, 1), (8, 8)])
def test_the_dilation_sets_only_the_size(groups, sets):
    outputs, x = [], torch.randn(1, 8, 30, 30)
    for dilation, padding in (1, 1), (12, 12), (12, 0):
        torch.manual_seed(0)
        layer = auto(8, 8, 3, 1, padding, dilation, groups)
        assert len(layer.offset) == sets
        assert layer.offset.norm(dim=-1).max() <= 1.0001
        outputs.append(layer(x))
    assert torch.equal(outputs[0], outputs[1])
    torch.testing.assert_close(outputs[2], outputs[0][..., 12:-12, 12:-12])


@pytest.mark.parametrize(
    ("optimizer", "settings"), [(torch.optim.SGD, dict(momentum=0.9)), (torch.optim.AdamW, {})]
)
@pytest.mark.parametrize("loss_scale", [1e-3, 1e3])
def test_a_unit_finds_a_far_shift_whatever_the_losses_scale(optimizer, settings, loss_scale):
    layer = DAUConv2d(1, 1, 3, padding=1, bias=False, units=1, sigma=0, reach="learned")
    nn.init.ones_(layer.weight).requires_grad_(False)
    rows, columns = torch.meshgrid(*[torch.arange(-32.0, 32)] * 2, indexing="ij")
    blob = torch.exp(-(rows**2 + columns**2) / 128)[None, None]
    steps = optimizer(parameter_groups(layer, 0.001, optimizer=optimizer), **settings)
    schedule = torch.optim.lr_scheduler.PolynomialLR(steps, 120)

    def closure():
        steps.zero_grad()
        (loss_scale * (layer(blob) - blob.roll((6, -11), (2, 3))).square().sum()).backward()

    for _ in range(120):
        steps.step(closure) if loss_scale > 1 else (closure(), steps.step())
        schedule.step()
    place = layer.offset * layer.offset_gain.exp()
    assert place.flatten().tolist() == pytest.approx([-6, 11], abs=0.5)


def test_a_long_run_takes_smaller_steps():
    short, long = (parameter_groups(auto(8, 8, 3), 0.01, steps=n)[1:] for n in (500, 100_000))
    assert [group["lr"] for group in short] == [0.1, 0.05]
    assert [group["lr"] for group in long] == pytest.approx([0.01, 0.005])


@pytest.mark.parametrize("settings", [{}, dict(groups=8), dict(dilation=36, padding=36)])
def test_dense_weights_put_a_unit_on_each_tap(settings):
    conv, x = nn.Conv2d(8, 8, 3, **settings), torch.randn(1, 8, 40, 40)
    torch.testing.assert_close(swap(conv, type="AutoDAU")(x), conv(x))


def test_a_learned_reach_is_not_dropped_by_a_load():
    fixed, learned = (DAUConv2d(4, 4, 3, reach=reach) for reach in ("fixed", "learned"))
    with pytest.raises(InputError, match="reach='learned'"):
        deepcopy(fixed).load_state_dict(learned.state_dict(), strict=False)
    nn.init.ones_(learned.offset_gain)
    learned.load_state_dict(fixed.state_dict(), strict=False)
    x = torch.randn(1, 4, 6, 6)
    torch.testing.assert_close(learned(x), fixed(x))


def test_one_offset_set_for_a_depthwise_conv_is_warned_of():
    with pytest.warns(UserWarning, match="depthwise"):
        swap(nn.Conv2d(8, 8, 3, groups=8), offset_groups=1)


def test_a_wrong_reach_or_type_is_refused():
    with pytest.raises(ValueError, match="reach must be"):
        DAUConv2d(4, 4, 3, reach="learnt")
    with pytest.raises(InputError, match="'DAU' or 'AutoDAU'"):
        swap(nn.Conv2d(8, 8, 3), type="Auto")
