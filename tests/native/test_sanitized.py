"""Builds the native modules with AddressSanitizer, and runs `sanitized_checks.py` on them."""

import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ..helpers import REPOSITORY

CSRC, HERE = REPOSITORY / "csrc", Path(__file__).parent
SANITIZE = ["-fsanitize=address", "-O1"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def run_sanitized(tmp_path_factory):
    nanobind = pytest.importorskip("nanobind")
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or not shutil.which("g++"):
        pytest.skip("needs g++ on x86-64 Linux")
    folder, root = tmp_path_factory.mktemp("sanitized"), Path(nanobind.include_dir()).parent
    includes = [
        root / "include",
        root / "ext/robin_map/include",
        sysconfig.get_path("include"),
        HERE,
    ]
    common = [
        "g++",
        "-std=c++17",
        "-fPIC",
        "-fopenmp",
        "-fvisibility=hidden",
        "-DNB_DOMAIN=sanitized",
        "-fno-strict-aliasing",
        "-DDAU_HAS_BFLOAT16",
    ]
    common += [f"-I{path}" for path in includes]

    def compile_(job):
        source, *flags = job
        target = folder / f"{abs(hash(tuple(job)))}.o"
        run(*common, *flags, "-x", "c++", "-c", source, "-o", target)
        return target

    def check(module, *sources):
        jobs = [[root / "src/nb_combined.cpp"], *sources]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_, jobs))
        run(*common, *SANITIZE, "-shared", *objects, "-o", folder / f"_{module}.so")
        runtimes = [run("g++", f"-print-file-name=lib{n}.so").strip() for n in ("asan", "stdc++")]
        environment = dict(
            LD_PRELOAD=" ".join(runtimes),
            ASAN_OPTIONS="detect_leaks=0:alloc_dealloc_mismatch=0:malloc_context_size=2",
            SANITIZED_MODULE=str(folder / f"_{module}.so"),
        )
        checks = [HERE / "sanitized_checks.py", "-k", module, "-x", "-s", "-p", "no:cacheprovider"]
        print(run(sys.executable, "-m", "pytest", *checks, env=os.environ | environment))

    return check


def test_cpu_kernels_under_address_sanitizer(run_sanitized):
    cpu = CSRC / "cpu"
    drivers = ("dau", "gather", "correlate", "plan", "depthwise")
    drivers += "shared_forward", "shared_backward"
    avx512 = [f"-mavx512{part}" for part in ("f", "dq", "bw", "vl")]
    run_sanitized(
        "cpu",
        [cpu / "kernels.cpp", *SANITIZE, "-DDAU_AVX512", *avx512, "-mfma"],
        [cpu / "kernels.cpp", *SANITIZE, "-DDAU_AVX2", "-mavx2", "-mfma"],
        [cpu / "kernels.cpp", *SANITIZE],
        [cpu / "bindings.cpp"],
        *([cpu / f"{n}.cpp", *SANITIZE, "-DDAU_HAS_AVX2", "-DDAU_HAS_AVX512"] for n in drivers),
    )


@pytest.mark.cuda_emulated
def test_cuda_kernels_emulated_under_address_sanitizer(run_sanitized):
    run_sanitized(
        "cuda",
        [
            CSRC / "cuda/dau.cu",
            *SANITIZE,
            "-fsanitize=alignment",
            "-fsanitize-undefined-trap-on-error",
        ],
        [CSRC / "cuda/bindings.cpp", '-DDAU_CUDA_ARCHITECTURES="the emulation"'],
    )


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.slow
def test_no_cuda_kernel_spills_registers(tmp_path):
    command = ["nvcc", "-std=c++17", "-O3", "-arch=sm_86", "-Xptxas=-v", "-cubin"]
    report = run(*command, CSRC / "cuda/dau.cu", "-o", tmp_path / "dau.cubin")
    spills = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", report)
    assert len(spills) == 3 * report.count("Compiling entry function") > 0
    assert set(spills) == {"0"}
