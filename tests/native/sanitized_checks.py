"""Run by test_sanitized.py, in a process that has AddressSanitizer loaded."""

import os
from contextlib import nullcontext
from dataclasses import replace
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings

from dau_seg.ops.backends import _native_cpu, _native_cuda, _selection
from dau_seg.ops.backends._self_check import self_check

from ..helpers import REPOSITORY
from ..ops import test_functional as usual
from ..ops.reference import Case, assert_all_close, cases

BARRIERS = [
    f"{path.name}:{number}"
    for path in sorted((REPOSITORY / "csrc/cuda").iterdir())
    for number, line in enumerate(path.read_text().splitlines(), 1)
    if "__syncthreads()" in line
]
CPU = torch.device("cpu")


@pytest.fixture(scope="module", autouse=True)
def _sanitized():
    """Whichever module was built takes the CPU tensors."""
    path = Path(os.environ["SANITIZED_MODULE"])
    spec = spec_from_file_location(path.stem, path)
    library = module_from_spec(spec)
    spec.loader.exec_module(library)
    with pytest.MonkeyPatch.context() as patch:
        if path.stem == "_cpu":
            patch.setattr(_native_cpu, "library", library)
        else:
            patch.setattr(_native_cuda, "library", library)
            patch.setattr(_native_cuda, "_current_stream", lambda device: nullcontext((0, 0)))
            patch.setitem(_selection._NATIVE, "cpu", ("CUDA", "C++"))
        yield


@pytest.mark.parametrize("route", ["PACKED", "PLANES"])
@pytest.mark.parametrize("instruction_set", usual.INSTRUCTION_SETS)
@settings(max_examples=15)
@given(case=cases())
def test_cpu_random_shapes(case, instruction_set, route, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    monkeypatch.setattr(_native_cpu, "_route", route)
    usual.check(case)


@pytest.mark.parametrize("instruction_set", usual.INSTRUCTION_SETS)
@settings(max_examples=15)
@given(case=cases(batches=(1,)))
def test_cpu_depthwise_frames(case, instruction_set, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    usual.check(replace(case, channels=1, filters=min(case.filters, 2), groups=3))


def test_cpu_kept_table(monkeypatch):
    usual.test_a_table_that_is_kept_between_passes_never_goes_stale(CPU, "native", monkeypatch)


@pytest.mark.parametrize("instruction_set", usual.INSTRUCTION_SETS)
def test_cpu_shared_tiles_and_bfloat16(instruction_set, monkeypatch):
    monkeypatch.setenv("DAU_SEG_CPU", instruction_set)
    case = Case(1, 133, 37, units=3, size=(9, 77), offset_groups=1)
    for layout in torch.contiguous_format, torch.channels_last:
        usual.test_many_tiles_and_channel_ranges_agree_with_float64(
            case, torch.bfloat16, layout, CPU, "native"
        )


def test_cpu_threads_that_share_a_tile(monkeypatch):
    usual.test_idle_threads_share_a_tiles_filters_and_change_no_bit(
        usual.INSTRUCTION_SETS[0], torch.channels_last, monkeypatch
    )


@settings(max_examples=15)
@given(case=cases(largest=16, batches=(1, 2), shared=True))
def test_cpu_shared_offsets(case):
    usual.check(case)


@settings(max_examples=20)
@given(case=cases(largest=16, batches=(1, 2, 3)))
def test_cuda_random_shapes(case):
    usual.check(case)


@pytest.mark.parametrize(
    "case",
    [
        Case(1, 9, 35, units=3, size=(9, 18), spread=9),  # several blocks of planes and units
        Case(3, 4, 4, units=1, size=(35, 33)),  # several shares
        Case(1, 3, 4, units=5, size=(20, 35), spread=16),  # the wide window
        Case(1, 5, 6, units=6, size=(18, 20), stride=(2, 2), spread=20, offset_grad="gaussian"),
        Case(1, 1, 1, size=(100, 40), sigma=4.0, offset_grad="gaussian"),  # blur in chunks
    ],
)
def test_cuda_larger_shapes(case):
    usual.check(case)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_cuda_half_precision(dtype):
    usual.test_autocast_keeps_the_offsets_in_float32(dtype, CPU, "native")


@pytest.mark.parametrize("stride", [(1, 1), (2, 2)])
def test_cpu_and_cuda_wild_offsets_and_layouts(stride, monkeypatch):
    for value in torch.nan, -torch.inf:
        usual.test_offsets_that_are_not_finite_show(
            value, stride, "PACKED", CPU, "native", monkeypatch
        )
    for value in -1e-10, -8.0, 7.5, 8.0, 1e9:
        usual.test_offsets_at_the_edges_of_rounding_and_of_the_image(
            value, CPU, "native", monkeypatch
        )
    usual.test_strided_and_channels_last_tensors(Case(stride=stride), CPU, "native")


@pytest.mark.parametrize("barrier", BARRIERS)
def test_cuda_needs_every_barrier(barrier, monkeypatch):
    case = Case(2, 5, 9, units=1, size=(22, 17), spread=20)
    tensors = case.tensors()
    expected = usual.results(tensors, backend="portable")
    # Shared memory keeps what the last block left, so leave it the taps of another blur.
    usual.results(Case(1, 2, 1).tensors(), backend="native", sigma=1.0)
    monkeypatch.setenv("DAU_DROP_BARRIER", barrier)
    with pytest.raises(AssertionError, match="is off by"):
        assert_all_close(usual.results(tensors, backend="native"), expected)


def test_cuda_fails_its_first_use_check_only_if_it_is_wrong(monkeypatch):
    self_check.cache_clear()
    assert self_check(_native_cuda, CPU, torch.float32) == ""
    self_check.cache_clear()
    monkeypatch.setenv("DAU_DROP_BARRIER", BARRIERS[-1])
    assert "failed their check" in self_check(_native_cuda, CPU, torch.float32)
