"""Time one wide AutoDAU layer's forward pass against the fastest forms of the dense conv.

All take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from tables import add_record_flag, report_timing
from timing import LAYOUTS, Pass, medians, onnx_pass, torch_pass
from torch import Tensor, nn

from dau_seg._device import cpu_has_bfloat16
from dau_seg.engine import keep_freed_memory
from dau_seg.ops import AutoDAU

CHANNELS, SIZE, DILATIONS, SPREAD = 512, (44, 60), (1, 4), 4


def ncnn_pass(conv: nn.Conv2d, image: Tensor) -> Pass:
    import ncnn

    net, step, pixels = ncnn.Net(), conv.dilation[0], image[0].numpy()
    net.opt.num_threads, net.opt.use_vulkan_compute = torch.get_num_threads(), False
    net.opt.use_bf16_storage = net.opt.use_fp16_storage = net.opt.use_fp16_arithmetic = False
    net.opt.openmp_blocktime = 0  # its idle threads would spin on the next contender's cores
    settings = f"0={conv.out_channels} 1=3 2={step} 4={step} 6={conv.weight.numel()}"
    with tempfile.TemporaryDirectory() as folder:
        graph, weights = Path(folder, "conv.param"), Path(folder, "conv.bin")
        graph.write_text(f"7767517\n2 2\nInput in 0 1 x\nConvolution conv 1 1 x y {settings}\n")
        weights.write_bytes(bytes(4) + conv.weight.detach().numpy().tobytes())  # 0 is float32
        net.load_param(str(graph)), net.load_model(str(weights))

    def run() -> Any:
        with net.create_extractor() as extractor:
            extractor.input("x", ncnn.Mat(pixels))
            return extractor.extract("y")[1]

    output = run()
    torch.testing.assert_close(torch.tensor(output.numpy()), conv(image)[0], rtol=0, atol=1e-2)
    return run


def passes_of(layer: nn.Module, image: Tensor) -> dict[str, list[Pass]]:
    """By runtime, with a pass for each memory format that it has."""
    passes = {"PyTorch, float32": [torch_pass(layer, image, layout) for layout in LAYOUTS]}
    if cpu_has_bfloat16():  # the input is as the layer before would leave it
        passes["PyTorch, bfloat16 autocast"] = [
            torch_pass(layer, image.bfloat16(), layout, bfloat16=True) for layout in LAYOUTS
        ]
    passes["onnxruntime, float32"] = [onnx_pass(layer, image)]
    passes["onnxruntime, int8"] = [onnx_pass(layer, image, int8=True)]
    if isinstance(layer, nn.Conv2d) and find_spec("ncnn"):
        passes["ncnn, float32"] = [ncnn_pass(layer, image)]
    return passes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15)
    add_record_flag(parser)
    arguments = parser.parse_args()
    keep_freed_memory()
    dau, image = AutoDAU(CHANNELS, bias=False), torch.randn(1, CHANNELS, *SIZE)
    nn.init.uniform_(dau.offset, -SPREAD, SPREAD)
    layers: dict[str, nn.Module] = {
        f"Dense, dilation {step}, ms": nn.Conv2d(CHANNELS, CHANNELS, 3, 1, step, step, bias=False)
        for step in DILATIONS
    }
    layers["`AutoDAU`, ms"] = dau
    passes = {
        (runtime, name, index): run
        for name, layer in layers.items()
        for runtime, runs in passes_of(layer, image).items()
        for index, run in enumerate(runs)
    }
    times = medians(passes, arguments.seconds)

    def cell(*wanted: str) -> str:
        found = [seconds for key, seconds in times.items() if key[:2] == wanted]
        return f"{1e3 * min(found):.1f}" if found else "not tried"

    runtimes = dict.fromkeys(runtime for runtime, *_ in times)
    rows = [[runtime, *(cell(runtime, name) for name in layers)] for runtime in runtimes]
    report_timing(["Runtime", *layers], rows, arguments)


if __name__ == "__main__":
    main()
