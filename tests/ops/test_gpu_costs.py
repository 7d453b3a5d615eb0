"""What can be counted of a step on a GPU without one, and the rule that picks its kernels."""

import json
import os
import subprocess
import sys
from importlib.metadata import version

import pytest
import torch

from dau_seg.ops import DAUConv2d
from dau_seg.ops.backends import _launching, _native_cuda, _selection, _triton

from ..helpers import REPOSITORY
from .counting import counted, training_step
from .reference import Case
from .test_functional import check

pytest.importorskip("triton")
SHARED = dict(units=4, offset_groups=1, sigma=0)


def layer(channels, filters, device="meta", **keys):
    return DAUConv2d(channels, filters, 3, padding=1, bias=False, device=device, **keys)


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize(
    ("dtype", "layout", "transposes"),
    [(torch.bfloat16, torch.channels_last, 1), (torch.float32, torch.contiguous_format, 0)],
)
def test_a_shared_step_is_three_products_and_two_kernels(dtype, layout, transposes, is_exact):
    shared = layer(512, 512, **SHARED)
    shared.is_exact = is_exact
    counts = counted(training_step(shared, (8, 512, 64, 64), dtype, layout))
    launches = [counts.launches[name] for name in ("bmm", "sample", "spread", "blur_axis")]
    assert launches == [3, 1, 1, transposes]
    assert counts.launches.total() <= 11 + 5 * is_exact
    # The samples, four maps, pass five times. The input, the output and their gradients, six.
    assert counts.moved <= (5 * 4 + 6 + 2 * transposes + 1.5) * 8 * 512 * 64 * 64 * dtype.itemsize


def test_a_depthwise_step_has_no_product():
    counts = counted(training_step(layer(512, 512, groups=512, sigma=0), (8, 512, 64, 64)))
    assert (counts.launches["bmm"], counts.launches.total()) == (0, 7)


@pytest.mark.parametrize(("reach", "gigabytes"), [(4, 7), (8, 10.5)])
def test_the_papers_layer_in_the_frequency_domain(reach, gigabytes):
    counts = counted(training_step(layer(384, 384), (20, 384, 63, 63)), reach)
    assert counts.launches["draw_spectrum"] == 2
    assert counts.launches.total() <= 75
    assert counts.moved <= gigabytes * 1e9


def test_fc6_takes_its_filters_in_parts():
    fc6 = layer(256, 4096, units=6, offset_grad="gaussian")
    counts = counted(training_step(fc6, (20, 256, 63, 63)), reach=12)
    assert counts.launches["draw_spectrum"] > 2
    assert counts.peak < 4.5e9
    assert counts.programs["correlate"] < 10_000  # of 19 million sums, nearly none is a far unit's


def test_a_swapped_fcn_holds_at_most_a_quarter_more_memory():
    from mmengine.model import revert_sync_batchnorm

    from dau_seg.config import load_config
    from dau_seg.models import build_model

    def peak(**keys):
        config = load_config("mmseg::fcn/fcn_r50-d8_4xb2-40k_cityscapes-512x1024").model
        model = revert_sync_batchnorm(build_model(dict(config, pretrained=None, **keys)))
        model, images = model.to("meta"), torch.empty(8, 3, 512, 512, device="meta")
        step = counted(lambda: model(images, mode="tensor").sum().backward())
        return step.peak + sum(parameter.nbytes for parameter in model.parameters())

    assert 1 < peak(dau_swap="auto") / peak() <= 1.25


@pytest.mark.parametrize(
    ("keys", "shape", "chosen", "reason"),
    [
        ({}, (20, 384, 63, 63), "frequency", "reach of"),
        ({}, (1, 384, 63, 63), "CUDA", "batch of one"),
        ({}, (20, 32, 63, 63), "CUDA", "fewer than 64"),
        (dict(stride=2), (20, 384, 63, 63), "CUDA", "no stride"),
        (dict(groups=2), (20, 384, 63, 63), "CUDA", "one group"),
        (SHARED, (20, 384, 63, 63), "triton", "shared offsets"),
    ],
)
def test_the_rule_is_printed_and_needs_no_nvcc(keys, shape, chosen, reason, monkeypatch):
    conv = layer(shape[1], shape[1], "cpu", **keys)
    monkeypatch.setattr(_native_cuda, "library", object())
    assert conv.explain_backend(shape).startswith(chosen)
    assert reason in conv.explain_backend(shape)
    monkeypatch.setattr(_native_cuda, "library", None)
    assert conv.explain_backend(shape).startswith(chosen.replace("CUDA", "triton"))


def test_kernels_that_fail_their_first_use_check_are_passed_over(monkeypatch):
    def wrong(call, input, *rest):
        return input.new_zeros(call.geometry.output_shape)

    monkeypatch.setattr(_triton, "refusal", lambda call: "")
    monkeypatch.setattr(_triton, "forward", wrong)
    monkeypatch.setattr(_triton, "backward", _selection._portable.backward)
    monkeypatch.setattr(_selection, "_CHECKED", {"cpu"})
    monkeypatch.setitem(_selection._AUTO, "cpu", ("triton",))
    with pytest.warns(RuntimeWarning, match="failed their check"):
        check(Case(), backend="auto")
    _selection.self_check.cache_clear()


def test_products_follow_the_convs_tf32_setting_and_leave_it_as_it_was():
    for uses_tf32 in True, False:
        torch.backends.cudnn.allow_tf32 = uses_tf32
        with _launching.precision_of_convs(torch.float32):
            assert (torch.backends.cuda.matmul.fp32_precision == "tf32") == uses_tf32
        assert not torch.backends.cuda.matmul.allow_tf32


def test_products_inherit_their_precision_again_after_a_pass():
    if not _launching.has_precisions():
        pytest.skip("needs torch 2.9")
    code = """
import torch
from dau_seg.ops.backends._launching import precision_of_convs
with torch.backends.flags(fp32_precision="tf32"), precision_of_convs(torch.float32):
    pass
with precision_of_convs(torch.float32):
    pass
with torch.backends.flags(fp32_precision="ieee"):
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"
assert torch.backends.cuda.matmul.fp32_precision != "tf32"
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_deterministic_mode_gives_cublas_the_workspace_that_it_needs(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    _launching.precision_of_convs(torch.bfloat16)
    assert os.environ == {"CUBLAS_WORKSPACE_CONFIG": ":4096:8"}


def test_a_triton_without_tuples_counts_as_missing(monkeypatch):
    monkeypatch.delattr("triton.language.tuple")
    assert "too old" in _launching.missing.__wrapped__()


@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        ((20, 384, 63, 63), {}),
        ((20, 256, 31, 45), {}),
        ((2, 512, 65, 65), SHARED),
        ((1, 64, 7, 7), SHARED),
    ],
)
@pytest.mark.parametrize("layout", [torch.channels_last, torch.contiguous_format])
def test_every_products_rows_fill_whole_16_bytes(shape, keys, layout):
    step = training_step(layer(shape[1], shape[1], **keys), shape, layout=layout)
    matrices = counted(step).matrices
    assert matrices
    for sizes, strides, item in matrices:
        length = sizes[2 if strides[2] == 1 else 1]
        assert [n for n in (length, *strides) if n > 1 and n * item % 16] == [], (sizes, strides)


def compiled(capability, *steps, cache):
    settings = os.environ | dict(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(cache))
    command = [sys.executable, "-m", "tests.ops.compile_kernels", str(capability), *steps]
    done = subprocess.run(command, cwd=REPOSITORY, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout).values()


def test_the_shared_layers_kernels_keep_to_their_budgets(tmp_path):
    wide, in_float32, widths = compiled(
        90, "wide", "wide in float32", "many widths", cache=tmp_path
    )
    assert [kernel["name"] for kernel in wide] == ["blur_axis", "sample", "spread"]
    assert max(kernel["barriers"] for kernel in wide + in_float32) <= 4
    assert max(kernel["stack_bytes"] for kernel in wide + in_float32) == 0
    assert len(widths) <= 4
    if version("triton").startswith("3.7"):  # other compilers count differently
        # A thread of `sample` has 32 samples. One of `spread` has 16 for each of the 4 units.
        assert wide[1]["instructions"] / 32 <= 18
        assert (wide[2]["instructions"] + 3 * wide[2]["longest_loop"]) / 64 <= 32


@pytest.mark.parametrize(
    ("capability", "steps"),
    [
        (80, ["frequency"]),
        pytest.param(75, ["frequency", "others"], marks=pytest.mark.slow),
        pytest.param(90, ["frequency", "others"], marks=pytest.mark.slow),
    ],
)
def test_every_kernel_compiles_and_launches(capability, steps, tmp_path):
    kernels = [kernel for step in compiled(capability, *steps, cache=tmp_path) for kernel in step]
    assert {kernel["name"] for kernel in kernels} == {
        *("sample", "spread", "blur_axis", "list_far_units", "correlate"),
        *("waves", "draw_spectrum", "read_spectrum"),
    }
    assert max(kernel["stack_bytes"] for kernel in kernels) <= 96  # a sine alone takes 32
