"""The Triton kernels and the frequency form: on `--device`, or else in Triton's interpreter."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings

from dau_seg.ops import DAUConv2d, dau_conv2d
from dau_seg.ops.backends import _frequency, _triton
from dau_seg.ops.backends._self_check import self_check

from .interpreter import interpreting
from .reference import Case, assert_all_close, cases, reference
from .test_functional import LAYOUTS, check, results

pytest.importorskip("triton")
FIRST, LAST = torch.contiguous_format, torch.channels_last
SMALL = Case(2, 2, 3, size=(7, 8), spread=2.0)
FORMS = {
    "shared": ("triton", replace(SMALL, offset_groups=1, sigma=0.0)),
    "depthwise": ("triton", replace(SMALL, channels=1, filters=1, groups=3, sigma=0.0)),
    "per filter": ("triton", replace(SMALL, sigma=0.0, units=1)),
    "frequency": ("frequency", replace(SMALL, sigma=0.0)),
}
each_form = pytest.mark.parametrize(("backend", "case"), FORMS.values(), ids=FORMS)


@pytest.fixture(autouse=True)
def _new_tensors_hold_nan(device):
    if device.type != "cpu":
        yield
        return
    torch.use_deterministic_algorithms(True)
    with interpreting():
        yield
    torch.use_deterministic_algorithms(False)


def laid_out(case, layout, grad_layout=None, dtype=torch.float32):
    tensors = case.tensors()
    tensors[0] = tensors[0].to(dtype, memory_format=layout)
    tensors[4] = tensors[4].to(dtype, memory_format=grad_layout or layout)
    return tensors


@settings(max_examples=7)
@given(case=cases(largest=10, batches=(1, 2), shared=True), layout=LAYOUTS, grad_layout=LAYOUTS)
def test_shared_offsets_on_random_shapes(case, layout, grad_layout, device):
    case = replace(case, channels=min(case.channels, 3), units=min(case.units, 3))
    case = replace(case, offset_groups=case.offset_groups if case.filters < 7 else 1)
    check(case, device, "triton", laid_out(case, layout, grad_layout))


@settings(max_examples=5)
@given(case=cases(largest=12, batches=(1, 2)), layout=LAYOUTS)
def test_the_frequency_form_on_random_shapes(case, layout, device):
    case = replace(case, groups=1, stride=(1, 1), channels=1 + max(1, case.channels // 2))
    case = replace(case, spread=min(case.spread, 4.0), units=min(case.units, 3))
    tensors = laid_out(case, layout)
    tensors[2] = tensors[2].clamp(-6, 6)
    check(case, device, "frequency", tensors)


@pytest.mark.parametrize(
    ("case", "layout"),
    [
        (Case(1, 18, 3, units=1, size=(17, 40), sigma=0.0, offset_groups=1), FIRST),
        (Case(1, 2, 3, size=(5, 75), stride=(2, 2), sigma=0.0, offset_groups=1), LAST),
        (Case(1, 1, 2, groups=3, size=(9, 35), offset_grad="gaussian"), LAST),
        (Case(1, 1, 1, groups=2, size=(9, 11), stride=(2, 3)), FIRST),
        (Case(2, 2, 2, groups=2, units=1, stride=(2, 2), offset_grad="gaussian"), LAST),
    ],
    ids=["several strips", "strided strips", "depthwise", "depthwise with a stride", "per filter"],
)
def test_other_layers(case, layout, device):
    check(case, device, "triton", laid_out(case, layout))


@pytest.mark.parametrize("kept", [0, 2**20])
def test_samples_are_drawn_in_parts_and_again_if_too_many_to_keep(kept, device, monkeypatch):
    monkeypatch.setattr(_triton, "_KEPT_SAMPLES", kept)
    monkeypatch.setattr(_triton, "_SAMPLES_AT_ONCE", 2 * 4 * 7 * 8)
    check(replace(FORMS["shared"][1], batch=3), device, "triton")


def test_the_frequency_form_in_tiles_and_in_parts(device, monkeypatch):
    case = Case(2, 2, 9, units=1, size=(9, 10), spread=1.0, offset_grad="gaussian")
    tensors = case.tensors()
    tensors[2] = tensors[2].clamp(-1.5, 1.5)

    def in_tiles(g, reach):
        axes = _frequency._Axis.of(9, 9, 2, reach), _frequency._Axis.of(10, 10, 3, reach)
        return _frequency.Tiling(*axes, reach)

    monkeypatch.setattr(_frequency, "tiling", in_tiles)
    monkeypatch.setattr(_frequency, "_MAX_SPECTRUM_BYTES", 1)
    check(case, device, "frequency", tensors)


def test_units_that_moved_since_the_reach_was_read_still_count(device, monkeypatch):
    reads = []
    monkeypatch.setattr(_frequency, "read_reach", lambda offset: reads.append(1) or 1)
    case = replace(SMALL, spread=1.6)
    tensors = [tensor.to(device) for tensor in laid_out(case, LAST)]
    assert 0.2 < (tensors[2].abs().amax(-1) < 1).float().mean() < 0.8
    check(case, device, "frequency", tensors)
    for _ in range(600):
        _frequency.recent_reach(tensors[1], tensors[2], is_new_pass=True)
    assert len(reads) == 3


@each_form
def test_an_offset_that_is_not_finite_shows(backend, case, device):
    tensors = case.tensors()
    tensors[2][0, 0, 0, 1] = torch.nan
    actual = results(tensors, device, backend=backend, **case.settings)
    expected = results(tensors, backend="portable", **case.settings)
    assert actual[0][:, 0].isnan().all()
    assert actual[1].isnan().any()
    for index in 0, 2, 3:
        assert torch.equal(actual[index].isnan().cpu(), expected[index].isnan())


@each_form
def test_units_on_their_taps_get_the_mean_of_both_slopes(backend, case, device):
    tensors = case.tensors()
    tensors[2] = tensors[2].round().clamp(-2, 2)
    right = reference(tensors, **case.settings)
    left = reference([*tensors[:2], tensors[2].double() - 1e-9, *tensors[3:]], **case.settings)
    shape = case.channels * case.groups, case.filters * case.groups, 3
    keys = dict(groups=case.groups, units=case.units, offset_groups=case.offset_groups, sigma=0)
    layer = DAUConv2d(*shape, padding=1, backend=backend, device=device, **keys)
    layer.load_state_dict(dict(zip(["weight", "offset", "bias"], tensors[1:4], strict=True)))
    layer.is_exact, input = True, tensors[0].to(device).requires_grad_()
    output = layer(input)
    grads = torch.autograd.grad(output, [input, layer.weight, layer.offset], tensors[4].to(device))
    assert_all_close([output, *grads], [*right[:3], (left[3] + right[3]) / 2])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    ("backend", "case"),
    [
        ("triton", Case(1, 16, 16, units=4, size=(8, 16), sigma=0.0, offset_groups=1)),
        ("triton", Case(1, 1, 1, groups=16, units=4, size=(8, 16), sigma=0.0)),
        ("frequency", Case(1, 8, 8, size=(12, 12), spread=0.3)),
    ],
    ids=["shared", "depthwise", "frequency"],
)
def test_in_16_bits_the_error_is_at_most_twice_plain_torchs(backend, case, dtype, device):
    tensors = laid_out(case, LAST, dtype=dtype)
    exact = results([t.double() for t in tensors], **case.settings)

    def errors(backend):
        actual = results(tensors, device, backend=backend, **case.settings)
        return [
            float((a.detach().cpu() - b.detach()).norm())
            for a, b in zip(actual, exact, strict=True)
        ][:4]

    ratios = [ours / plain for ours, plain in zip(errors(backend), errors("portable"), strict=True)]
    assert max(ratios) <= 2, ratios


@pytest.mark.slow
@pytest.mark.parametrize("kernels", [_triton, _frequency])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_the_first_use_check_passes(kernels, dtype, device):
    assert self_check(kernels, device, dtype) == ""


@pytest.mark.parametrize("layout", [FIRST, LAST])
def test_an_image_that_begins_past_two_to_the_31(layout, device, monkeypatch):
    """The batch's last image. The interpreter runs its programs alone, in memory left untouched."""
    case = Case(1, 1, 1, groups=2, size=(8, 32), sigma=0.0)
    (image, weight, offset, _, grad), batch = case.tensors(), 2**31 // (2 * 8 * 32) + 2
    image, grad = image.half(), grad.half()
    expected = reference([image, weight, offset, torch.zeros(2), grad], **case.settings)
    if device.type == "cpu":
        from triton.runtime import interpreter

        torch.use_deterministic_algorithms(False)
        builder, launch = interpreter.interpreter_builder, interpreter.InterpretedFunction.run

        def last_image(self, *arguments, grid, **keywords):
            each = grid[0] // batch
            shift = lambda x, y, z: setattr(builder, "grid_idx", (x + grid[0] - each, y, z))  # noqa: E731
            monkeypatch.setattr(builder, "set_grid_idx", shift)
            return launch(self, *arguments, grid=(each,), **keywords)

        monkeypatch.setattr(interpreter.InterpretedFunction, "run", last_image)

    def in_a_batch(last):
        whole = torch.empty(batch, 2, 8, 32, dtype=torch.half, device=device, memory_format=layout)
        whole[-1:] = last
        return whole

    geometry = _frequency.Geometry(batch, 2, 8, 32, 2, 8, 32, 2, 2, 1, 1)
    call, units = _frequency.Call(geometry, 2, 0.0), (weight.to(device), offset.to(device))
    output = _triton.forward(call, in_a_batch(image), *units, None)[-1:].clone()
    call = call._replace(wants_parameters=False)
    grad_input = _triton.backward(call, in_a_batch(image), in_a_batch(grad), *units)[0][-1:]
    assert_all_close([output, grad_input], expected, 2e-3)


@each_form
def test_a_step_in_a_cuda_graph_follows_new_offsets(backend, case, device):
    if device.type != "cuda":
        pytest.skip("needs a GPU")
    *inputs, grad = tensors = [tensor.to(device) for tensor in case.tensors()]

    def step():
        return results([*inputs, grad], device, backend=backend, **case.settings)

    step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = step()
    tensors[2].mul_(3)
    graph.replay()
    assert_all_close(captured, reference(tensors, **case.settings))


@pytest.mark.slow
@each_form
def test_a_step_compiles_whole(backend, case, device):
    *inputs, grad = tensors = [tensor.to(device).requires_grad_() for tensor in case.tensors()]
    compiled = torch.compile(dau_conv2d, fullgraph=True, backend="aot_eager")
    output = compiled(*inputs, backend=backend, **case.settings)
    actual = [output, *torch.autograd.grad(output, inputs, grad)]
    assert_all_close(actual, reference(tensors, **case.settings))
