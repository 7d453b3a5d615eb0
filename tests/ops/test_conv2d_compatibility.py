"""What people do with an nn.Conv2d works on a DAU layer, or says that it does not."""

import io

import pytest
import torch
from torch import func, nn
from torch.nn.utils import parametrize
from torch.utils.flop_counter import FlopCounterMode

from dau_seg.ops import DAUConv2d, dau_conv2d, parameter_groups

from .test_module import copy_of


@pytest.fixture(
    params=[
        {},
        dict(offset_groups=2),
        dict(max_offset=0.6, stride=2),
        dict(offset_groups=1, reach="learned"),
    ],
    ids=str,
)
def layer(request):
    return DAUConv2d(3, 4, 3, padding=1, **request.param)


@pytest.fixture
def x():
    return torch.randn(2, 3, 8, 9)


def call_with(layer):
    return lambda parameters, x: func.functional_call(layer, parameters, x)


def test_forward_mode_matches_finite_differences(layer, x):
    primals = dict(layer.double().named_parameters()), x.double()
    tangents = {k: torch.randn_like(v) for k, v in primals[0].items()}, torch.randn_like(primals[1])

    def moved(step):
        parameters = {k: v + step * tangents[0][k] for k, v in primals[0].items()}
        return call_with(layer)(parameters, primals[1] + step * tangents[1])

    _, actual = func.jvp(call_with(layer), primals, tangents)
    torch.testing.assert_close(actual, (moved(1e-7) - moved(-1e-7)) / 2e-7, atol=1e-6, rtol=0)


def test_both_jacobians_agree(layer, x):
    torch.testing.assert_close(func.jacfwd(layer)(x[0, :, :3]), func.jacrev(layer)(x[0, :, :3]))


def test_gradients_for_each_sample(layer, x):
    parameters = dict(layer.named_parameters())
    gradient = func.grad(lambda *arguments: call_with(layer)(*arguments).square().sum())
    each = func.vmap(gradient, (None, 0))(parameters, x)
    for index, image in enumerate(x):
        expected = torch.autograd.grad(layer(image).square().sum(), parameters.values())
        torch.testing.assert_close([grad[index] for grad in each.values()], list(expected))


def test_vmap_over_images_and_over_an_ensemble(x):
    layers = [DAUConv2d(3, 4, 3) for _ in range(3)]
    torch.testing.assert_close(func.vmap(layers[0])(x), layers[0](x))
    outputs = func.vmap(call_with(layers[0]), (0, None))(func.stack_module_state(layers)[0], x)
    torch.testing.assert_close(outputs, torch.stack([layer(x) for layer in layers]))


def test_fx_export_and_a_saved_trace(layer, x):
    model, saved, other = nn.Sequential(layer, nn.ReLU()), io.BytesIO(), torch.randn(1, 3, 11, 6)
    torch.jit.save(torch.jit.trace(model, x), saved)
    for copy in torch.fx.symbolic_trace(model), torch.jit.load(io.BytesIO(saved.getvalue())):
        torch.testing.assert_close(copy(other), model(other))
    torch.testing.assert_close(torch.export.export(model, (x,)).module()(x), model(x))


def test_fx_keeps_the_layer_whole_and_runs_a_hook_once(layer, x):
    model = nn.Sequential(layer)
    assert [node.op for node in torch.fx.symbolic_trace(model).graph.nodes][1] == "call_module"
    layer.register_forward_hook(lambda module, input, output: 2 * output)
    torch.testing.assert_close(torch.fx.symbolic_trace(model)(x), model(x))
    del layer._forward_hooks[next(iter(layer._forward_hooks))]
    torch.testing.assert_close(torch.fx.symbolic_trace(layer)(x), layer(x))


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_parameters_can_be_swapped_after_a_pass(backend, x):
    layer = DAUConv2d(3, 4, 3, padding=1, backend=backend)
    with torch.no_grad():
        layer(x)
    for parameter in layer.parameters():
        torch.utils.swap_tensors(parameter, nn.Parameter(torch.zeros_like(parameter)))
    assert not layer(x).any()


def test_fx_traces_the_function(x):
    units = torch.randn(4, 3, 2), torch.randn(1, 3, 2, 2)
    traced = torch.fx.symbolic_trace(lambda x, weight, offset: dau_conv2d(x, weight, offset))
    assert torch.equal(traced(x, *units), dau_conv2d(x, *units))


def test_what_is_unsupported_says_so(layer, x):
    with pytest.raises(NotImplementedError, match=r"torch\.jit\.script does not support"):
        torch.jit.script(nn.Sequential(layer))
    (grad,) = torch.autograd.grad(layer(x.requires_grad_()).square().sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        grad.sum().backward()
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        func.hessian(lambda image: layer(image).square().sum())(x[0, :, :2, :2])


@pytest.mark.parametrize(("offset_groups", "each"), [(None, 4 * 4), (1, 4 + 4)])
def test_the_flop_counter(offset_groups, each, x):
    with FlopCounterMode(display=False) as counter:
        DAUConv2d(3, 4, 3, padding=1, offset_groups=offset_groups)(x)
    assert counter.get_total_flops() == 2 * x.numel() * 2 * each


def test_parametrized_offsets_learn_at_the_offsets_rate(layer, x):
    parametrize.register_parametrization(layer, "offset", nn.Tanh())
    layer(x).sum().backward()
    offset = layer.parametrizations.offset.original
    assert any(group["params"][0] is offset for group in parameter_groups(layer, 0.1)[1:])
    assert offset.grad.any()


@pytest.mark.parametrize("mode", ["reflect", "replicate", "circular"])
@pytest.mark.parametrize("geometry", [dict(padding=(2, 1), stride=2), dict(padding="same")])
def test_padding_modes_are_those_of_conv2d(mode, geometry, x):
    conv = nn.Conv2d(3, 4, (3, 2), dilation=2, padding_mode=mode, **geometry)
    torch.testing.assert_close(copy_of(conv)(x), conv(x))


def test_a_circular_layer_commutes_with_a_roll_blur_and_all(x):
    layer = DAUConv2d(3, 4, 3, padding=1, padding_mode="circular", max_offset=9.5)
    nn.init.uniform_(layer.offset, -12, 12)
    torch.testing.assert_close(layer(x.roll((3, 2), (2, 3))), layer(x).roll((3, 2), (2, 3)))


@pytest.mark.parametrize("bad", [0, 3, 8, 1.0, True])
def test_offset_groups_must_divide_the_filters(bad):
    with pytest.raises(ValueError, match="offset_groups must be"):
        DAUConv2d(3, 4, 3, offset_groups=bad)
