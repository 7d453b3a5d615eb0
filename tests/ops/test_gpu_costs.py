"""What can be counted of a step on a GPU without one, and the rule that picks its kernels."""

import os
import subprocess
import sys

import pytest
import torch

from dau_seg.ops import DAUConv2d
from dau_seg.ops.backends import _native_cuda, _selection, _triton

from ..helpers import REPOSITORY
from .counting import KERNELS, counted, training_step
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
        with _triton.precision_of_convs(torch.float32):
            assert (torch.backends.cuda.matmul.fp32_precision == "tf32") == uses_tf32
        assert not torch.backends.cuda.matmul.allow_tf32


@pytest.mark.parametrize(
    ("capability", "which"),
    [
        (80, "usual"),
        (90, "usual"),
        pytest.param(80, "all", marks=pytest.mark.slow),
        pytest.param(90, "all", marks=pytest.mark.slow),
    ],
)
def test_the_kernels_compile(capability, which, tmp_path):
    settings = os.environ | dict(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    command = [sys.executable, "-m", "tests.ops.compile_kernels", str(capability), which]
    done = subprocess.run(command, cwd=REPOSITORY, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    names, _, stacks = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    assert set(names) == set(KERNELS)
    assert max(map(int, stacks)) <= 96  # bytes; a sine alone takes 32
