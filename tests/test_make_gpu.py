"""`make gpu`'s choice of stages, and what it records."""

import argparse
import json
import os
import subprocess
import sys
from importlib import import_module

import pytest
import torch

from .helpers import REPOSITORY


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    return import_module


@pytest.mark.parametrize("tests_pass", [True, False])
def test_times_are_recorded_only_after_passing_tests(tests_pass, benchmark_module, monkeypatch):
    gpu, ran = benchmark_module("gpu"), []

    def succeeds(command, device):
        ran.append(command)
        return tests_pass or "pytest" not in command

    monkeypatch.setattr(gpu, "succeeds", succeeds)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert gpu.main(["layers", "kernels"]) == (not tests_pass)
    tests, timing = ran
    assert "tests/ops" in tests
    assert ("--record" in timing) == tests_pass


def test_a_timing_that_is_cut_short_keeps_its_rows(benchmark_module, monkeypatch, tmp_path):
    tables = benchmark_module("tables")
    monkeypatch.setattr(tables, "TIMINGS", tmp_path)
    monkeypatch.setattr(tables, "DOCS", tmp_path)
    (tmp_path / "performance.md").write_text("# Speed\n")

    def rows():
        yield ["first", "8x8", "0.5"]
        raise KeyboardInterrupt

    arguments = argparse.Namespace(record=True, device="cpu")
    with pytest.raises(KeyboardInterrupt):
        tables.report_rows_as_they_come(["Step", "Input", "Ratio"], rows(), arguments, "gpu_x")
    assert json.loads((tmp_path / "gpu_x.json").read_text())["rows"] == [["first", "8x8", "0.5"]]
    assert "| first | 8x8 | 0.5 |" in (tmp_path / "performance.md").read_text()


def test_the_test_workers_see_the_gpu_and_compile_the_kernels(tmp_path):
    (tmp_path / "probe.py").write_text(
        "import os\n"
        "def pytest_runtest_call():\n"
        "    assert 'PYTEST_XDIST_WORKER' in os.environ\n"
        "    assert not {'CUDA_VISIBLE_DEVICES', 'TRITON_INTERPRET'} & set(os.environ)\n"
    )
    hidden = "CUDA_VISIBLE_DEVICES", "TRITON_INTERPRET", "PYTEST_XDIST_WORKER"
    settings = {name: value for name, value in os.environ.items() if name not in hidden}
    settings["PYTHONPATH"] = os.pathsep.join([str(tmp_path), *sys.path])
    words = "tests/ops/test_module.py::test_offsets_learn_a_shift", "-n1", "--device=cuda"
    command = [sys.executable, "-m", "pytest", "-p", "probe", "-p", "no:cacheprovider", *words]
    done = subprocess.run(command, cwd=REPOSITORY, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]
