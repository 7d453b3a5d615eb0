"""Time one DAU layer against the convolution that it replaces.

The contenders take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
import ctypes
import json
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import nn

from dau_seg.ops import DAUConv2d, _native_cpu


@dataclass
class Case:
    name: str
    batch: int
    channels: int
    filters: int
    size: tuple[int, int]
    kernel: int = 3
    dilation: int = 2
    units: int = 2
    stride: int = 1
    groups: int = 1
    spread: float = 4
    offset_grad: str = "exact"
    backward: bool = True
    pruned: float = 0  # the share of units whose weight is zero

    def describe(self) -> str:
        return f"{self.batch}x{self.channels}x{self.size[0]}x{self.size[1]} to {self.filters}"

    def multiply_adds(self) -> float:
        """The fewest that the units need: 3 an output forward, 3 back, 4 or 5 for parameters."""
        outputs = self.batch * self.filters * self.size[0] * self.size[1] / self.stride**2
        one_way = 3 if self.stride == 1 else 4
        each = 2 * one_way + 4 + (self.offset_grad == "gaussian") if self.backward else one_way
        return outputs * self.channels / self.groups * self.units * (1 - self.pruned) * each


CASES = [
    Case("paper conv3", 8, 256, 384, (32, 32)),
    Case("paper conv4", 8, 384, 384, (32, 32)),
    Case("paper conv5, batch 20", 20, 384, 256, (32, 32)),
    Case("paper conv4, 500 px crop", 8, 384, 384, (63, 63)),
    Case("forward only", 8, 384, 384, (32, 32), backward=False),
    Case("forward only, 40 % pruned", 8, 384, 384, (32, 32), backward=False, pruned=0.4),
    Case("gaussian offset gradient", 8, 384, 384, (32, 32), offset_grad="gaussian"),
    Case("1 unit", 8, 384, 384, (32, 32), units=1),
    Case("paper conv2, 4 units for 5x5", 8, 96, 256, (32, 32), kernel=5, dilation=1, units=4),
    Case("batch 1", 1, 384, 384, (47, 63)),
    Case("offsets over 16 px", 8, 384, 384, (32, 32), spread=16),
    Case("ResNet stage 1", 8, 64, 64, (56, 56), dilation=1),
    Case("ResNet stage 3", 16, 256, 256, (14, 14), dilation=1),
    Case("ResNet stride 2", 8, 128, 256, (28, 28), dilation=1, stride=2),
    Case("narrow conv4", 16, 96, 96, (20, 24)),
    Case("depthwise", 8, 192, 192, (28, 28), dilation=1, groups=192),
    Case("odd sizes", 3, 67, 101, (37, 53)),
]
CONTENDERS = ("dau", "dense", "dense_channels_last", "portable")


def prepare(case: Case, contender: str, device: str) -> Callable[[], None]:
    """Return one step of the contender."""
    torch.manual_seed(0)
    padding = case.dilation * (case.kernel // 2)
    shape = case.channels, case.filters, case.kernel, case.stride, padding, case.dilation
    layout = torch.channels_last if contender == "dense_channels_last" else torch.contiguous_format
    layer: nn.Module
    if contender.startswith("dense"):
        layer = nn.Conv2d(*shape, case.groups).to(memory_format=layout)  # type: ignore
    else:
        backend = "native" if contender == "dau" else "portable"
        layer = DAUConv2d(
            *shape, case.groups, units=case.units, offset_grad=case.offset_grad, backend=backend
        )
        nn.init.uniform_(layer.offset, -case.spread, case.spread)
        layer.weight.data *= torch.rand_like(layer.weight) >= case.pruned
    layer.to(device)
    out_size = [-(-side // case.stride) for side in case.size]
    input = torch.randn(case.batch, case.channels, *case.size).to(device, memory_format=layout)
    grad = torch.randn(case.batch, case.filters, *out_size).to(device, memory_format=layout)
    input.requires_grad_()

    def step() -> None:
        with torch.set_grad_enabled(case.backward):
            output = layer(input)
        if case.backward:
            torch.autograd.grad(output, [input, *layer.parameters()], grad)
        if input.is_cuda:
            torch.cuda.synchronize()

    return step


def seconds(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def medians(steps: dict[str, Callable[[], None]], budget: float) -> dict[str, float]:
    """Take turns for about ``budget`` seconds, after a round to warm up.

    A portable step of over a second is timed once: it is too far behind for noise to matter.
    """
    first = {name: seconds(step) for name, step in steps.items()}
    times: dict[str, list[float]] = {n: [] for n in steps if n != "portable" or first[n] < 1}
    rounds, deadline = 0, time.perf_counter() + budget
    while rounds < 9 or time.perf_counter() < deadline:
        for name, values in times.items():
            if name != "portable" or rounds % 4 == 0:
                values.append(seconds(steps[name]))
        rounds += 1
    return first | {name: statistics.median(values) for name, values in times.items()}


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
        count = _native_cpu.library.spin(*settings)
        return count / min(seconds(lambda: _native_cpu.library.spin(*settings)) for _ in range(9))
    matrix = torch.randn(8192, 8192, device=device)
    return 8192**3 / min(seconds(lambda: (matrix @ matrix)[0, 0].item()) for _ in range(5))


def print_table(cases: list[Case], arguments: argparse.Namespace) -> None:
    memory = {} if arguments.quick else measure_memory(arguments)
    contenders = CONTENDERS[:3] if arguments.quick else CONTENDERS
    peak = peak_rate(arguments.device)
    where = _native_cpu.instruction_set() if arguments.device == "cpu" else arguments.device
    print(f"{where}, {torch.get_num_threads()} threads, peak {peak / 1e9:.0f} G multiply-adds/s\n")
    print("| Case | Shape | DAU ms | Dense ms | DAU / dense | Portable / dense | Of peak | MB |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for case in cases:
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
            f"{times['portable'] / times[dense]:.1f}" if "portable" in times else "",
            f"{case.multiply_adds() / times['dau'] / peak:.0%}",
            f"{used['dau']:.0f} / {used[dense]:.0f}" if used else "",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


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
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.backends.cudnn.allow_tf32 = False
    torch.backends.cudnn.benchmark = True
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
