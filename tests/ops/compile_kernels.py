"""Compiles the kernels of a few training steps for a GPU, without one. Prints their spills."""

import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from dau_seg.ops import DAUConv2d

from .counting import on_meta_as_on_a_gpu, training_step

FIRST, LAST = torch.contiguous_format, torch.channels_last
SHARED = dict(units=4, offset_groups=1, sigma=0)
# The channels, the layer's keys, and the input's dtype and memory format.
USUAL = [
    (64, SHARED, torch.bfloat16, LAST),
    (64, dict(offset_grad="gaussian", backend="frequency"), torch.float32, FIRST),
]
OTHERS = [
    (64, SHARED, torch.float32, FIRST),
    (64, dict(SHARED, stride=2, groups=2, offset_groups=4, sigma=0.5), torch.float16, LAST),
    (64, dict(groups=64, units=4, offset_grad="gaussian"), torch.bfloat16, LAST),
    (64, dict(groups=64, units=4, sigma=0), torch.float32, FIRST),
    (64, dict(units=6, backend="frequency", exact=True), torch.bfloat16, LAST),
    (64, dict(SHARED, units=9, exact=True), torch.float32, FIRST),
    (3, dict(stride=2, exact=True), torch.float16, FIRST),
    (1, dict(units=1), torch.float32, FIRST),  # Triton makes a constant of each argument that is 1
    (2, dict(units=1, offset_groups=1), torch.float32, FIRST),
]


def main(capability, which):
    target, compiled = GPUTarget("cuda", int(capability), 32), {}
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
            get_current_target=lambda: target,
        )
    )

    def launch(name, kernel, grid, arguments, keywords):
        binary = kernel.run(*arguments, grid=grid, warmup=True, **keywords)
        compiled[binary.hash] = name, binary.asm["cubin"]

    for channels, keys, dtype, layout in USUAL + OTHERS * (which == "all"):
        keys = dict(keys)
        is_exact, side = keys.pop("exact", False), 1 if channels < 3 else 32
        layer = DAUConv2d(channels, channels, 3, padding=1, device="meta", **keys)
        layer.is_exact = is_exact
        with on_meta_as_on_a_gpu(launch):
            training_step(layer, (min(side, 2), channels, side, side), dtype, layout)()
    for name, cubin in compiled.values():
        with tempfile.NamedTemporaryFile() as file:
            file.write(cubin)
            file.flush()
            usage = subprocess.check_output(
                [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
            )
        print(name, *re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())


if __name__ == "__main__":
    main(*sys.argv[1:])
