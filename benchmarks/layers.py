"""Time one DAU layer against the convolution that it replaces.

The contenders take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
import ctypes
import json
import logging
import re
import subprocess
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from layer_cases import CASES, Case
from tables import add_record_flag, report_timing
from torch import nn

from dau_seg._console import track
from dau_seg._timing import median_seconds, seconds_of
from dau_seg.ops import DAUConv2d
from dau_seg.ops.backends import _native_cpu

CONTENDERS = ("dau", "dense", "dense_channels_last", "dau_channels_last")
SLOW_CONTENDERS = ("portable", "dcls") if find_spec("DCLS") else ("portable",)


def prepare(case: Case, contender: str, device: str) -> Callable[[], None]:
    """Return one step of the contender."""
    torch.manual_seed(0)
    padding = case.dilation * (case.kernel // 2)
    shape = case.channels, case.filters, case.kernel, case.stride, padding, case.dilation
    layout = torch.channels_last if contender.endswith("channels_last") else torch.contiguous_format
    layer: nn.Module
    if contender.startswith("dense"):
        layer = nn.Conv2d(*shape, case.groups).to(memory_format=layout)  # type: ignore
    elif contender == "dcls":  # the peer: learned positions, drawn into a dense kernel
        from DCLS.construct.modules import Dcls2d

        logging.disable(logging.WARNING)  # about its optional CUDA kernels, for each layer
        side = 2 * int(case.spread) + 1
        layer = Dcls2d(*shape[:2], case.units, case.stride, side // 2, side, case.groups)
    else:
        layer = DAUConv2d(
            *shape,
            case.groups,
            units=case.units,
            offset_groups=1 if case.shared else None,
            sigma=0 if case.auto else 0.5,
            reach="learned" if case.auto else "fixed",
            offset_grad=case.offset_grad,
            backend="portable" if contender == "portable" else "auto",
        )
        nn.init.uniform_(layer.offset, -case.spread, case.spread)
        layer.weight.data *= torch.rand_like(layer.weight) >= case.pruned
    layer.to(device)
    out_size = [-(-side // case.stride) for side in case.size]
    input = torch.randn(case.batch, case.channels, *case.size).to(device, memory_format=layout)
    grad = torch.randn(case.batch, case.filters, *out_size).to(device, memory_format=layout)
    if case.autocast:  # as the layer before would leave them
        input, grad = (t.to(torch.get_autocast_dtype(input.device.type)) for t in (input, grad))
    input.requires_grad_()
    autocast = torch.autocast(input.device.type, enabled=case.autocast)

    def step() -> None:
        with torch.set_grad_enabled(case.backward), autocast:
            output = layer(input)
        if case.backward:
            torch.autograd.grad(output, [input, *layer.parameters()], grad)
        if input.is_cuda:
            torch.cuda.synchronize()

    return step


def medians(steps: Mapping[str, Callable[[], object]], budget: float) -> dict[str, float]:
    """The slow contenders get few turns: noise does not matter so far behind."""
    slow = {name: step for name, step in steps.items() if name in SLOW_CONTENDERS}
    quick = {name: step for name, step in steps.items() if name not in slow}
    return median_seconds(quick, 9, budget) | median_seconds(slow, 1)


def return_freed_memory() -> None:
    """Make the resident size follow what is allocated. This slows every later step."""
    ctypes.CDLL(None).mallopt(-3, 1 << 16)  # M_MMAP_THRESHOLD


def peak_megabytes(step: Callable[[], None], device: str) -> float:
    """What a step needs on top of its input, parameters and output gradient."""
    step()
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
        step()
        return (torch.cuda.max_memory_allocated() - held) / 2**20

    def status(field: str) -> int:
        return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    held = status("VmRSS")
    step()
    return (status("VmHWM") - held) / 2**10


def measure_memory(arguments: argparse.Namespace) -> dict[str, dict[str, float]]:
    """In a process of its own, so as not to disturb the timings."""
    if arguments.device == "cpu" and sys.platform != "linux":
        return {}
    command = [sys.executable, __file__, *sys.argv[1:], "--memory-only"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def peak_rate(device: str) -> float:
    """Multiply-adds a second: in registers on a CPU, of a large matrix product on a GPU."""
    if device == "cpu":
        settings = _native_cpu.instruction_set(), torch.get_num_threads(), 10**7
        spin = partial(_native_cpu.library.spin, *settings)
        return spin() / min(seconds_of(spin) for _ in range(9))
    matrix = torch.randn(8192, 8192, device=device)
    return 8192**3 / min(seconds_of(lambda: (matrix @ matrix)[0, 0].item()) for _ in range(5))


def print_table(cases: list[Case], arguments: argparse.Namespace) -> None:
    memory = {} if arguments.quick else measure_memory(arguments)
    slow = () if arguments.quick else SLOW_CONTENDERS
    peak = peak_rate(arguments.device)
    where = _native_cpu.instruction_set() if arguments.device == "cpu" else arguments.device
    print(f"{where}, {torch.get_num_threads()} threads, peak {peak / 1e9:.0f} G multiply-adds/s\n")
    rows = []
    for case in track(cases, "cases", len(cases)):
        contenders = CONTENDERS + (slow if case.spread <= 4 or case.shared else ())
        contenders = tuple(name for name in contenders if name != "dcls" or case.spread <= 4)
        steps = {name: prepare(case, name, arguments.device) for name in contenders}
        times = medians(steps, arguments.seconds)
        dense = min(("dense", "dense_channels_last"), key=times.__getitem__)
        used = memory.get(case.name)
        cells = [
            case.name,
            case.describe(),
            f"{times['dau'] * 1e3:.1f}",
            f"{times[dense] * 1e3:.1f}",
            f"{times['dau'] / times[dense]:.2f}",
            f"{times['dau_channels_last'] / times[dense]:.2f}",
            *(f"{times[n] / times[dense]:.1f}" if n in times else "" for n in ("portable", "dcls")),
            f"{case.multiply_adds() / times['dau'] / peak:.0%}",
            f"{used['dau']:.0f} / {used[dense]:.0f}" if used else "",
        ]
        rows.append(cells)
    ratios = "DAU / dense", "Channels-last DAU / dense", "Portable", "DCLS"
    header = "Case", "Shape", "DAU ms", "Dense ms", *ratios, "Of peak", "MB"
    report_timing(header, rows, arguments, text_columns=2)


def print_scaling(arguments: argparse.Namespace) -> None:
    threads = torch.get_num_threads()
    step = prepare(CASES[1], "dau", "cpu")

    def alone() -> None:
        torch.set_num_threads(1)
        step()
        torch.set_num_threads(threads)

    spin = partial(_native_cpu.library.spin, _native_cpu.instruction_set())
    spins = {"spin one": partial(spin, 1, 10**7), "spin all": partial(spin, threads, 10**7)}
    times = medians({"one": alone, "all": step, **spins}, 2 * arguments.seconds)
    print(
        f"\n{threads} threads over 1: {times['one'] / times['all']:.2f} times for {CASES[1].name}, "
        f"{threads * times['spin one'] / times['spin all']:.2f} for the peak"
    )
    sizes = {"small": (60, 80), "large": (200, 240)}
    steps = {k: prepare(Case(k, 2, 128, 128, size), "dau", "cpu") for k, size in sizes.items()}
    times = medians(steps, arguments.seconds)
    print(f"10 times the pixels: {times['large'] / times['small']:.1f} times the time", end="")
    if sys.platform == "linux":
        return_freed_memory()
        small, large = (peak_megabytes(step, "cpu") for step in steps.values())
        print(f", {large / small:.1f} times the memory", end="")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=3, help="time to spend on each case")
    parser.add_argument("--only", default="", metavar="REGEX", help="cases to run, by name")
    parser.add_argument("--quick", action="store_true", help="native against dense time alone")
    parser.add_argument("--memory-only", action="store_true", help=argparse.SUPPRESS)
    add_record_flag(parser)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    cases = [case for case in CASES if re.search(arguments.only, case.name)]
    if arguments.memory_only:
        if arguments.device == "cpu":
            return_freed_memory()
        memory = {
            case.name: {
                name: peak_megabytes(prepare(case, name, arguments.device), arguments.device)
                for name in CONTENDERS[:3]
            }
            for case in cases
        }
        print(json.dumps(memory))
        return
    print_table(cases, arguments)
    if arguments.device == "cpu" and not arguments.quick and not arguments.only:
        print_scaling(arguments)


if __name__ == "__main__":
    main()
