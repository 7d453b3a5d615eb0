"""A layer's function stays what it was: between passes, through a file, and when compiled."""

from copy import deepcopy

import pytest
import safetensors.torch
import torch
from torch import nn

from dau_seg import DAUConv2d, swap
from dau_seg.errors import InputError
from dau_seg.ops import DAU


@pytest.mark.parametrize("backend", ["native", "portable"])
@pytest.mark.parametrize("settings", [{}, dict(offset_groups=1), dict(groups=4)])
def test_a_teachers_pass_before_backward_changes_no_gradient(backend, settings):
    layer, x = DAUConv2d(4, 4, 9, padding=4, backend=backend, **settings), torch.randn(2, 4, 14, 14)
    expected = torch.autograd.grad(layer(x).square().sum(), layer.parameters())
    loss, own = layer(x).square().sum(), layer.offset.data
    layer.offset.data = own / 4
    layer(x)
    layer.offset.data = own
    torch.testing.assert_close(torch.autograd.grad(loss, layer.parameters()), expected)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(dict(state)))


def in_bfloat16(state):
    return {key: value.bfloat16() for key, value in state.items()}


@pytest.mark.parametrize("stored", [dict, through_safetensors, in_bfloat16])
@pytest.mark.parametrize(
    ("settings", "message"), [(dict(sigma=0.7), "sigma=0.7"), (dict(max_offset=0.3), "=0.3")]
)
def test_weights_load_only_into_the_same_function(stored, settings, message):
    source = DAUConv2d(4, 4, 5, **settings)
    nn.init.uniform_(source.offset, -2, 2)
    state = stored(nn.Sequential(source).state_dict())
    nn.Sequential(DAUConv2d(4, 4, 5, **settings)).load_state_dict(state)
    with pytest.raises(InputError, match=rf"0 must have \w*{message[:-1]}"):
        nn.Sequential(DAUConv2d(4, 4, 5)).load_state_dict(state)


def test_a_limit_without_effect_may_differ_and_another_stride_is_warned_of():
    state = DAUConv2d(4, 4, 3).state_dict()
    DAUConv2d(4, 4, 3, max_offset=5).load_state_dict(state)
    with pytest.warns(UserWarning, match="another stride"):
        DAUConv2d(4, 4, 3, stride=2).load_state_dict(state)


def test_a_state_dict_without_settings_loads_strictly():
    source, target = DAUConv2d(4, 4, 3), DAUConv2d(4, 4, 3)
    target.load_state_dict(dict(source.named_parameters()), strict=True)
    assert torch.equal(target.offset, source.offset)


def exact():
    return swap(nn.Conv2d(4, 6, 3, padding=1), units="exact", offset_groups=1)


def test_an_exact_layer_has_the_central_difference_eager_or_compiled():
    layer, x = exact().double(), torch.randn(2, 4, 7, 7, dtype=torch.float64)
    probe, moved = torch.randn(2, 6, 7, 7), []
    for step in 0.5, -0.5:
        other = deepcopy(layer)
        other.offset.data[0, 1, 2, 0] += step
        moved.append((other(x) * probe).sum())
    for run in layer, torch.compile(layer, backend="aot_eager", fullgraph=True):
        (grad,) = torch.autograd.grad((run(x) * probe).sum(), layer.offset)
        assert grad[0, 1, 2, 0].item() == pytest.approx((moved[0] - moved[1]).item(), rel=1e-2)


def test_an_exact_layer_is_built_and_run_on_the_meta_device():
    with torch.device("meta"):
        layer = exact()
        assert layer(torch.empty(2, 4, 7, 9)).shape == (2, 6, 7, 9)
    layer.to_empty(device="cpu").reset_parameters()
    assert torch.equal(layer.offset, exact().offset)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_offsets_stay_float32_in_a_16_bit_layer(dtype):
    layer = DAUConv2d(4, 4, 3, reach="learned")
    layer(torch.randn(1, 4, 6, 6)).sum().backward()
    before = layer.offset.detach().clone()
    for own in nn.Sequential(layer).to(dtype)[0], DAUConv2d(4, 4, 3, reach="learned", dtype=dtype):
        output = own(torch.randn(1, 4, 6, 6, dtype=dtype))
        output.sum().backward()
        assert output.dtype == own.weight.dtype == dtype
        assert own.offset.grad.dtype == own.offset_gain.dtype == torch.float32
    assert torch.equal(layer.offset, before)
    assert layer.double().offset.dtype == torch.float64


def test_a_load_hook_runs_before_dense_weights_are_taken():
    def renamed(module, state, *rest):
        state["weight"] = state.pop("kernel")

    conv, x = nn.Conv2d(8, 8, 3), torch.randn(1, 8, 6, 6)
    state = dict(kernel=conv.weight, bias=conv.bias)
    layer = DAU(8, 8, 3, units="exact")
    layer.register_load_state_dict_pre_hook(renamed)
    layer.load_state_dict(state)
    torch.testing.assert_close(layer(x), conv(x))


def test_a_conv_that_stays_dense_gets_its_dtype_and_device():
    weight = DAU(8, 8, 1, dtype=torch.float64, device="meta").weight
    assert (weight.dtype, weight.is_meta) == (torch.float64, True)
