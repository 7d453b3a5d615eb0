import doctest
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from dau_seg.convert import _loading, _swap
from dau_seg.ops import (
    DAUConv2d,
    _functional,
    _library,
    _module,
    available_backends,
    dau_conv2d,
)
from dau_seg.ops.backends import _native_cpu, _sampling, _selection
from dau_seg.optim import _rates

from .reference import Case, assert_all_close, cases, reference

INSTRUCTION_SETS = _native_cpu.library.instruction_sets() if _native_cpu.library else []


@pytest.fixture(params=["native", "portable"])
def backend(request, device):
    if request.param not in available_backends(device):
        pytest.skip(f"the native kernels for {device} were not built")
    return request.param


LAYOUTS = st.sampled_from([torch.contiguous_format, torch.channels_last])


def results(tensors, device="cpu", **settings):
    *inputs, grad = (t.detach().to(device).requires_grad_() for t in tensors)
    output = dau_conv2d(*inputs, **settings)
    return [output, *torch.autograd.grad(output, inputs, grad)]


def check(case, device="cpu", backend="native", tensors=None):
    tensors = tensors or case.tensors()
    actual = results(tensors, device, backend=backend, **case.settings)
    assert_all_close(actual, reference(tensors, **case.settings))


@given(case=cases(shared=True, batches=(1, 2, 3)))
def test_shared_offsets_match_the_float64_loop(case, device, backend):
    check(case, device, backend)


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@given(case=cases(shared=True, batches=(1, 2)), threads=st.integers(1, 5), last=st.booleans())
def test_every_cpu_path_of_shared_offsets(case, threads, last, instruction_set, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    tensors = case.tensors()
    for image in (0, 4) if last else ():
        tensors[image] = tensors[image].contiguous(memory_format=torch.channels_last)
    check(case, tensors=tensors)


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@given(case=cases(batches=(1, 3)), threads=st.integers(1, 3))
def test_every_cpu_path_of_depthwise_layers(case, threads, instruction_set, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    check(replace(case, channels=1, filters=min(case.filters, 2), groups=case.groups + 2))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("sigma", [0, 0.5])
def test_small_images_share_a_tile(sigma, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    check(Case(17, 3, 5, groups=2, size=(7, 7), sigma=sigma, offset_groups=2))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
def test_idle_threads_share_a_tiles_filters_and_change_no_bit(instruction_set, layout, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    case = Case(1, 5, 202, size=(9, 77), offset_groups=2)
    image, *others = case.tensors()
    tensors = [image.contiguous(memory_format=layout), *others]
    expected, outputs = results([t.double() for t in tensors], **case.settings)[0], []
    for threads in 1, 3, 7, 16:
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        outputs.append(results(tensors, backend="native", **case.settings)[0])
    assert_all_close(outputs[:1], [expected], 2e-5)
    assert all(torch.equal(output, outputs[0]) for output in outputs)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "case",
    [
        Case(3, 133, 37, units=3, size=(21, 149), offset_groups=1),
        Case(2, 35, 24, groups=2, size=(45, 139), stride=(2, 2), offset_groups=4, spread=30),
        Case(2, 1, 2, groups=37, size=(140, 35), offset_grad="gaussian"),
    ],
)
def test_many_tiles_and_channel_ranges_agree_with_float64(case, dtype, layout, device, backend):
    tensors = case.tensors()
    expected = results([t.double() for t in tensors], **case.settings)
    tensors[0], tensors[4] = (tensors[i].to(dtype, memory_format=layout) for i in (0, 4))
    actual = results(tensors, device, backend=backend, **case.settings)
    assert_all_close(actual, expected, 2e-5 if dtype == torch.float32 else 2e-2)


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@given(case=cases(shared=True, batches=(1, 2, 3)), layouts=st.tuples(LAYOUTS, LAYOUTS))
def test_bfloat16_is_read_and_written_as_it_is(case, layouts, instruction_set, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    tensors = list(case.tensors())
    for index, layout in zip((0, 4), layouts, strict=True):
        tensors[index] = tensors[index].to(torch.bfloat16, memory_format=layout)
    actual = results(tensors, backend="native", **case.settings)
    expected = reference([t.float() for t in tensors], **case.settings)
    assert [t.dtype for t in actual[:3]] == [torch.bfloat16, torch.bfloat16, torch.float32]
    assert_all_close(actual, expected, 3e-2)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
def test_bfloat16_outputs_round_as_in_torch(instruction_set, layout, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    ties = 1 + torch.arange(32) / 256
    largest_nan = torch.tensor([0x7FFFFFFF], dtype=torch.int32).view(torch.float32)
    bias = torch.cat([ties, -ties, torch.tensor([torch.inf, 3.4e38, 0.0]), largest_nan])
    image = torch.ones(1, 2, 3, 7).to(torch.bfloat16, memory_format=layout)
    output = dau_conv2d(image, torch.zeros(len(bias), 2, 1), torch.zeros(1, 2, 1, 2), bias, sigma=0)
    expected = bias.bfloat16().view(1, -1, 1, 1).expand_as(output)
    torch.testing.assert_close(output, expected, rtol=0, atol=0, equal_nan=True)


def test_the_portable_backend_samples_a_few_images_at_a_time(monkeypatch):
    case, batches = Case(batch=5, offset_groups=1), []
    input, _, offset, _, grad = case.tensors()
    each = offset.numel() // 2 * grad[0, 0].numel()
    monkeypatch.setattr(_sampling, "_MAX_SAMPLES", 2 * each)
    sampler = _sampling._Sampler

    def sample(self, planes, dtype, usual=sampler.sample):
        batches.append(len(planes))
        return usual(self, planes, dtype)

    monkeypatch.setattr(sampler, "sample", sample)
    check(case, backend="portable")
    assert batches[:3] == [2, 2, 1]
    assert max(batches) < len(input)


@given(case=cases())
def test_matches_the_float64_loop(case, device, backend):
    check(case, device, backend)


@pytest.mark.parametrize("route", ["PACKED", "PLANES"])
@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@given(case=cases())
def test_every_cpu_path_matches_the_float64_loop(case, instruction_set, route, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    monkeypatch.setattr(_native_cpu, "_route", route)
    check(case)


@pytest.mark.parametrize("offset_grad", ["exact", "gaussian"])
@pytest.mark.parametrize("stride", [(1, 1), (2, 2)])
def test_a_wide_layer_agrees_across_backends(stride, offset_grad, device, backend):
    if backend == "portable" and device.type == "cpu":
        pytest.skip("this is the reference")
    case = Case(3, 150, 230, size=(30, 41), stride=stride, spread=0.8, offset_grad=offset_grad)
    tensors = case.tensors()
    expected = results(tensors, backend="portable", **case.settings)
    assert_all_close(results(tensors, device, backend=backend, **case.settings), expected)


@pytest.mark.parametrize("name", ["k2_r4", "k4_r8", "k1_r16_sigma08", "k6_r3_sigma03"])
def test_matches_the_authors_reference(name, real_data, device, backend):
    if not (path := real_data / f"dau_reference/{name}.npz").exists():
        pytest.skip("the test data lacks dau_reference/")
    data = {key: torch.tensor(values) for key, values in np.load(path).items()}
    bias = torch.zeros(len(data["weight"]))
    tensors = data["input"], data["weight"], data["offset"], bias, data["grad_output"]
    settings = dict(sigma=float(data["sigma"]), offset_grad="gaussian", backend=backend)
    output, _, *grads = results(tensors, device, **settings)
    expected = data["output"], data["grad_weight"], data["grad_offset"]
    assert_all_close([output, *grads], expected)


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("offset_groups", [None, 1])
def test_gradcheck(stride, offset_groups, device):
    case = Case(1, 2, 2, groups=2, size=(4, 5), offset_groups=offset_groups)
    inputs = [t.double().to(device) for t in case.tensors()[:4]]
    inputs[2] += 0.01  # off the whole pixels, where the formula has a kink
    assert torch.autograd.gradcheck(
        lambda *args: dau_conv2d(*args, stride=stride, groups=2),
        [t.requires_grad_() for t in inputs],
        nondet_tol=1e-12,
        check_forward_ad=True,
        fast_mode=True,
    )


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("case", [Case(), Case(offset_groups=2)])
def test_opcheck(case, layout, device, backend):
    input, weight, offset, bias, grad = (t.to(device) for t in case.tensors())
    input = input.contiguous(memory_format=layout)
    for wanted in [True, False], [False, True]:
        arguments = grad, input, weight, offset, wanted, [0, 0], [1, 1], 1, 0.5, True, backend
        torch.library.opcheck(_library.conv2d_backward, arguments)
    leaves = [t.requires_grad_() for t in (input, weight, offset, bias)]
    torch.library.opcheck(_library.conv2d, (*leaves, [0, 0], [1, 1], 1, 0.5, False, backend))


@pytest.mark.parametrize(
    "case",
    [Case(), Case(2, 19, 17, units=1, size=(15, 21)), Case(offset_groups=1), Case(2, 1, 1, 3)],
)
def test_strided_and_channels_last_tensors(case, device, backend):
    tensors = [t.to(device).repeat_interleave(2, -1)[..., ::2] for t in case.tensors()]
    check(case, device, backend, tensors)
    for image in 0, 4:
        tensors[image] = tensors[image].contiguous(memory_format=torch.channels_last)
        check(case, device, backend, tensors)
    output = dau_conv2d(
        tensors[0].requires_grad_(), *tensors[1:4], backend=backend, **case.settings
    ).relu_()
    assert output.is_contiguous(memory_format=torch.channels_last)


def test_a_table_that_is_kept_between_passes_never_goes_stale(device, backend, monkeypatch):
    monkeypatch.setattr(_native_cpu, "_route", "PACKED")
    input, weight, offset = (t.to(device) for t in Case().tensors()[:3])
    changes = [
        lambda: None,
        lambda: None,
        lambda: weight.data[-1, -1, -1].add_(1),  # which leaves the version as it is
        lambda: offset.data[-1, -1, -1, -1].add_(1),
        lambda: input.set_(torch.cat([input, input], 3)),
        lambda: weight.mul_(2),
    ]
    for change in changes:
        change()
        expected = dau_conv2d(input, weight, offset, backend="portable")
        assert_all_close([dau_conv2d(input, weight, offset, backend=backend)], [expected])


def test_empty_batch(device, backend):
    output, grad_input, *grads = results(Case(batch=0).tensors(), device, backend=backend)
    assert output.shape == (0, 4, 9, 13)
    assert grad_input.shape == (0, 3, 9, 13)
    assert not any(grad.any() for grad in grads)


@pytest.mark.parametrize("value", [-1e-10, -1e-7, 1 - 1e-7, -1.0, -13.0, 13.0, 1e9, -3e38])
def test_offsets_at_the_edges_of_rounding_and_of_the_image(value, device, backend, monkeypatch):
    monkeypatch.setattr(_native_cpu, "_route", "PACKED")
    for case in Case(), Case(offset_groups=2):
        tensors = case.tensors()
        tensors[2][0, :, 0, 1] = tensors[2][1, :, 1, 0] = value
        check(case, device, backend, tensors)


@pytest.mark.parametrize("value", [torch.nan, -torch.inf])
def test_a_shared_offset_that_is_not_finite_shows_in_its_filters(value, device, backend):
    tensors = Case(offset_groups=2).tensors()
    tensors[2][1, 2, 0, 1] = value
    output, _, _, grad_offset, _ = results(tensors, device, backend=backend)
    assert output[:, 2:].isnan().all()
    assert output[:, :2].isfinite().all()
    assert grad_offset[1, 2, 0].isnan().all()


@pytest.mark.parametrize("route", ["PACKED", "PLANES"])
@pytest.mark.parametrize("stride", [(1, 1), (2, 2)])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_offsets_that_are_not_finite_show(value, stride, route, device, backend, monkeypatch):
    monkeypatch.setattr(_native_cpu, "_route", route)
    tensors = Case(stride=stride).tensors()
    tensors[2][1, 2, 0, 1] = value
    output, grad_input, grad_weight, grad_offset, _ = results(
        tensors, device, stride=stride, backend=backend
    )
    assert output[:, 1].isnan().all()
    assert output[:, [0, 2, 3]].isfinite().all()
    assert grad_input[:, 2].isnan().any()
    assert grad_weight[1, 2, 0].isnan()
    assert grad_offset[1, 2, 0].isnan().all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_keeps_the_offsets_in_float32(dtype, device, backend):
    case = Case(spread=6.0)
    tensors = case.tensors()
    tensors[0], tensors[4] = tensors[0].to(dtype).float(), tensors[4].to(dtype).float()
    with torch.autocast(device.type, dtype):
        actual = results(tensors, device, backend=backend)
    expected = reference(tensors, **case.settings)
    assert [t.dtype for t in actual] == [dtype, *[torch.float32] * 4]
    assert_all_close(actual[:2], expected[:2], 1e-2)
    # The compiled kernels keep the blurred planes in float32, and the others store them in 16 bits.
    chosen = DAUConv2d(2, 3, 3, backend=backend).explain_backend(tensors[0].shape, device, dtype)
    assert_all_close(actual[2:], expected[2:], 2e-5 if chosen.startswith(("C++", "CUDA")) else 2e-2)


@pytest.mark.parametrize("offset_groups", [None, 1])
def test_results_repeat_bit_for_bit(offset_groups, device):
    if "native" not in available_backends(device):
        pytest.skip("only the native kernels promise this")
    tensors = Case(
        batch=9, channels=40, filters=50, size=(33, 40), offset_groups=offset_groups
    ).tensors()
    first = results(tensors, device, backend="native")
    for _ in range(3):
        assert all(map(torch.equal, results(tensors, device, backend="native"), first))


@pytest.mark.parametrize("case", [Case(), Case(offset_groups=1), Case(2, 1, 1, groups=3)])
@pytest.mark.parametrize(("wanted", "passes"), [(0, 2), (1, 2), (2, 2), (3, 1)])
def test_only_the_gradients_asked_for_are_computed(case, wanted, passes, device, backend):
    *tensors, grad = (t.to(device) for t in case.tensors())
    tensors[wanted].requires_grad_()
    with FlopCounterMode(display=False) as counter:
        output = dau_conv2d(*tensors, backend=backend, **case.settings)
        forward = counter.get_total_flops()
        output.backward(grad)
    assert counter.get_total_flops() == passes * forward > 0
    expected = reference(case.tensors(), **case.settings)[1 + wanted]
    assert_all_close([tensors[wanted].grad], [expected])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("input", torch.zeros(3, 9, 13)),
        ("input", torch.zeros(2, 3, 9, 13, dtype=torch.uint8)),
        ("weight", torch.zeros(4, 3, 3, 3)),
        ("weight", torch.zeros(4, 5, 2)),
        ("weight", torch.zeros(4, 3, 2, dtype=torch.float64)),
        ("offset", torch.zeros(4, 3, 2)),
        ("offset", torch.zeros(3, 3, 2, 2)),
        ("offset", [[0, 0]]),
        ("bias", torch.zeros(3)),
        ("bias", torch.zeros(4, device="meta")),
        ("sigma", -1),
        ("sigma", float("nan")),
        ("stride", 0),
        ("stride", 1.5),
        ("groups", 3),
        ("offset_grad", "paper"),
        ("backend", "cuda"),
    ],
)
def test_errors_name_the_argument(name, value):
    arguments = dict(zip(["input", "weight", "offset", "bias"], Case().tensors(), strict=False))
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        dau_conv2d(**arguments | {name: value})


def test_without_the_native_kernels_auto_warns_once_and_native_refuses(monkeypatch):
    monkeypatch.setattr(_native_cpu, "library", None)
    _selection._warn_once.cache_clear()
    assert available_backends() == ["portable"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(Case(), backend="auto")
    assert ["the slow one" in str(w.message) for w in caught] == [True]
    with pytest.raises(RuntimeError, match="compiler"):
        check(Case(), backend="native")


def test_the_operator_imports_nothing_but_torch():
    code = "import sys, dau_seg.ops; assert not {'mmcv', 'mmengine', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("module", [_functional, _module, _rates, _swap, _loading])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted > 0
    assert outcome.failed == 0
