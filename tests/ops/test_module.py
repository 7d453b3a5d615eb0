import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from dau_seg.ops import DAUConv2d, parameter_groups


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


def copy_of(conv):
    """A DAU layer with one unblurred unit on each of the conv's taps."""
    (height, width), (step_y, step_x) = conv.kernel_size, conv.dilation
    geometry = conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.groups
    layer = DAUConv2d(
        conv.in_channels,
        conv.out_channels,
        *geometry,
        units=height * width,
        sigma=0,
        padding_mode=conv.padding_mode,
    )
    rows = (torch.arange(height) - (height - 1) / 2) * step_y
    columns = (torch.arange(width) - (width - 1) / 2) * step_x
    offset = torch.cartesian_prod(rows, columns).expand_as(layer.offset)
    layer.load_state_dict(dict(weight=conv.weight.flatten(2), offset=offset, bias=conv.bias))
    return layer


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(
    kernel=pairs(1, 4),
    stride=pairs(1, 3),
    padding=pairs(0, 5) | st.sampled_from(["same", "valid"]),
    dilation=pairs(1, 3),
    groups=st.sampled_from([1, 2, 4]),
    size=pairs(10, 20),
)
def test_size_and_alignment_are_those_of_conv2d(
    kernel, stride, padding, dilation, groups, size, device
):
    conv = nn.Conv2d(4, 8, kernel, 1 if padding == "same" else stride, padding, dilation, groups)
    layer, conv = copy_of(conv).to(device), conv.to(device)
    input = torch.randn(2, 4, *size, device=device, requires_grad=True)
    actual, expected = layer(input), conv(input)
    torch.testing.assert_close(actual, expected)
    grad = torch.randn_like(expected)
    grad_input, grad_weight = torch.autograd.grad(actual, (input, layer.weight), grad)
    wanted_input, wanted_weight = torch.autograd.grad(expected, (input, conv.weight), grad)
    torch.testing.assert_close(grad_input, wanted_input)
    torch.testing.assert_close(grad_weight, wanted_weight.flatten(2), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("sigma", [0, 0.5, 1.0])
def test_a_fresh_layer_keeps_the_scale_that_a_fresh_conv_does(sigma):
    input = torch.randn(2, 64, 40, 40)
    layer, conv = DAUConv2d(64, 64, 3, sigma=sigma), nn.Conv2d(64, 64, 3)
    assert (layer(input).std() / conv(input).std()).item() == pytest.approx(1, abs=0.05)


def test_offsets_start_spread_over_the_replaced_kernel():
    offset = DAUConv2d(32, 32, (3, 5), dilation=(4, 1)).offset.detach()
    assert offset.abs().amax((0, 1, 2)).tolist() == pytest.approx([4, 2], abs=0.05)


def test_an_offset_beyond_max_offset_is_clamped_and_can_come_back():
    layer = DAUConv2d(1, 1, 1, bias=False, units=1, sigma=0, max_offset=1.5)
    layer.load_state_dict(dict(weight=torch.ones(1, 1, 1), offset=torch.tensor([[[[0.0, 3.0]]]])))
    ramp = torch.arange(8.0).view(1, 1, 1, 8)
    assert layer(ramp)[0, 0, 0, 2] == 3.5
    for sign, expected in (1, 1), (-1, 0):
        (grad,) = torch.autograd.grad(sign * layer(ramp)[0, 0, 0, 2], layer.offset)
        assert grad[0, 0, 0, 1] == expected


def test_offsets_learn_a_shift():
    layer = DAUConv2d(1, 1, 1, units=1, sigma=1.0)
    nn.init.ones_(layer.weight)
    input = torch.randn(4, 1, 24, 24)
    target = layer(input.roll((1, -2), (2, 3))).detach()
    optimizer = torch.optim.Adam(parameter_groups(layer, 0.001, offset_lr_mult=100))
    for _ in range(100):
        optimizer.zero_grad()
        (layer(input) - target)[..., 6:-6, 6:-6].square().mean().backward()
        optimizer.step()
    assert layer.offset.flatten().tolist() == pytest.approx([-1, 2], abs=0.1)


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
def test_compiles_to_one_graph(compiler, device):
    model = nn.Sequential(
        DAUConv2d(4, 8, 3, 2, max_offset=1), nn.ReLU(), DAUConv2d(8, 4, 3, padding=1)
    )
    model.to(device)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=compiler)
    for size in (16, 20), (11, 13):
        input = torch.randn(2, 4, *size, device=device).to(memory_format=torch.channels_last)
        grads = [torch.autograd.grad(m(input).sum(), model.parameters()) for m in (compiled, model)]
        torch.testing.assert_close(*grads)


def test_an_input_smaller_than_the_kernel_is_refused():
    with pytest.raises(ValueError, match="smaller than the kernel"):
        DAUConv2d(1, 1, 5)(torch.zeros(1, 1, 4, 9))
