"""Time mmseg's stock FCN-R18 in each precision, dense and with dau_swap="auto".

The two take turns within one run, and each figure is a median. Run nothing beside it.
"""

import torch
from networks import NETWORKS, build, parse_flags
from tables import report_timing
from timing import in_onnxruntime, in_torch

from dau_seg._device import cpu_has_bfloat16
from dau_seg.engine import keep_freed_memory


def main() -> None:
    arguments = parse_flags(__doc__, size=(352, 480), seconds=10)
    keep_freed_memory()
    models = build(NETWORKS["FCN-R18"], arguments.spread)
    task = models, torch.randn(1, 3, *arguments.size), arguments.seconds
    results = {"PyTorch, float32": in_torch(*task)}
    if cpu_has_bfloat16():
        results["PyTorch, bfloat16 autocast"] = in_torch(*task, bfloat16=True)
    results["onnxruntime, float32"] = in_onnxruntime(*task)
    results["onnxruntime, int8"] = in_onnxruntime(*task, int8=True)
    rows = [
        [name, *(f"{1e3 * t[side]:.0f}" for side in models), f"{t['swapped'] / t['dense']:.2f}"]
        for name, t in results.items()
    ]
    report_timing(["Runtime", "Dense, ms", "Swapped, ms", "Swapped / dense"], rows, arguments)


if __name__ == "__main__":
    main()
