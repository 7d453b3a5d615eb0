"""Takes training steps through Triton's compiler and launcher, with a driver that runs nothing.

Triton decides at its import whether to interpret, so this is a program of its own. It prints, as
JSON, what the kernels of each named step cost.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler.compiler import CompiledKernel

from dau_seg.ops import DAUConv2d

from .counting import on_meta_as_on_a_gpu, training_step

FIRST, LAST = torch.contiguous_format, torch.channels_last
SHARED = dict(units=4, offset_groups=1, sigma=0)
WIDE, SMALL = (8, 512, 64, 64), (2, 64, 32, 32)
# The input's shape, dtype and memory format, and the layer's keys.
STEPS = {
    "wide": [(WIDE, torch.bfloat16, LAST, SHARED)],
    "wide in float32": [(WIDE, torch.float32, layout, SHARED) for layout in (FIRST, LAST)],
    "many widths": [((1, 64, 47, n), torch.bfloat16, LAST, SHARED) for n in range(30, 94)],
    "frequency": [(SMALL, torch.float32, FIRST, dict(offset_grad="gaussian", backend="frequency"))],
    "others": [
        (SMALL, torch.float16, LAST, dict(SHARED, stride=2, groups=2, offset_groups=4, sigma=0.5)),
        (SMALL, torch.bfloat16, LAST, dict(groups=64, units=4, offset_grad="gaussian")),
        (SMALL, torch.float32, FIRST, dict(groups=64, units=4, sigma=0)),
        (SMALL, torch.bfloat16, LAST, dict(units=6, backend="frequency", exact=True)),
        (SMALL, torch.float32, FIRST, dict(SHARED, units=9, exact=True)),
        ((2, 3, 32, 32), torch.float16, FIRST, dict(stride=2, exact=True)),
        # Triton makes a constant of each argument that is 1.
        ((1, 1, 1, 1), torch.float32, FIRST, dict(units=1)),
        ((1, 2, 1, 1), torch.float32, FIRST, dict(units=1, offset_groups=1)),
    ],
}


def use_idle_driver(capability, launched):
    """`launched` fills with the compiled kernels, by their hashes."""
    kernels, load = {}, CompiledKernel._init_handles

    def remember(kernel):
        kernels[kernel.hash] = kernel
        load(kernel)

    def launcher(source, metadata):
        def launch(x, y, z, stream, function, settings, described, before, after, *arguments):
            assert 0 < x < 2**31
            assert 0 < y * z < 2**16
            assert len(arguments) == len(source.signature)
            launched[metadata.hash] = kernels[metadata.hash]

        return launch

    CompiledKernel._init_handles = remember
    utilities = SimpleNamespace(
        get_device_properties=lambda device: dict(max_shared_mem=48 << 10),
        load_binary=lambda *arguments: (1, 1, 0, 0, 1024),
        unload_module=lambda module: None,
    )
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        launcher_cls=launcher,
        utils=utilities,
    )
    triton.runtime.driver.set_active(driver)


def costs(kernel):
    tool = triton.knobs.nvidia.cuobjdump.path
    with tempfile.NamedTemporaryFile() as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [tool, "-res-usage", "-sass", file.name]
        listing = subprocess.check_output(command, text=True, env=dict(PATH=os.path.dirname(tool)))
    code = [(int(at, 16), text) for at, text in re.findall(r"/\*(\w{4,})\*/ +(.*?);", listing)]
    jumps = [(at, re.search(r"BRA.*0x(\w+)", text)) for at, text in code]
    loops = [(at - int(jump[1], 16)) // 16 + 1 for at, jump in jumps if jump]
    return dict(
        name=kernel.name,
        instructions=sum("NOP" not in text for _, text in code),
        longest_loop=max(loops),
        barriers=kernel.asm["ptx"].count("bar.sync"),
        stack_bytes=int(re.search(r"STACK:(\d+)", listing)[1]),
    )


def main(capability, *names):
    launched, found = {}, {}
    use_idle_driver(int(capability), launched)
    for name in names:
        launched.clear()
        for shape, dtype, layout, given in STEPS[name]:
            keys = dict(given)
            is_exact = keys.pop("exact", False)
            layer = DAUConv2d(shape[1], shape[1], 3, padding=1, device="meta", **keys)
            layer.is_exact, step = is_exact, training_step(layer, shape, dtype, layout)
            with on_meta_as_on_a_gpu():
                step()
                step()  # takes the launches that the first one kept
        found[name] = [costs(kernel) for kernel in launched.values()]
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
