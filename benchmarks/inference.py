"""Time trained segmenters on one image, in PyTorch and exported to onnxruntime.

The checkpoints take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
from layers import medians
from tables import add_record_flag, markdown, report_timing

from dau_seg import Segmenter, export_onnx
from dau_seg.engine.runs import keep_freed_memory


def exported(source: Any, image: torch.Tensor, **flags: Any) -> tuple[Callable[[], Any], float]:
    """One pass of a checkpoint or a module in onnxruntime, and the file's megabytes."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # An idle session's threads would spin on the next contender's cores.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        path = export_onnx(source, Path(folder, "model.onnx"), **flags)
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        return partial(session.run, None, {"image": image.numpy()}), path.stat().st_size / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", help="the first is the baseline")
    parser.add_argument("--size", type=int, nargs=2, default=(360, 480), metavar=("H", "W"))
    parser.add_argument("--seconds", type=float, default=5)
    add_record_flag(parser)
    arguments = parser.parse_args()
    keep_freed_memory()
    names, size = arguments.checkpoints, arguments.size
    pixels = np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8)
    exports = {name: exported(name, torch.randn(1, 3, *size)) for name in names}
    passes = {name: partial(Segmenter(name, scale=1), pixels) for name in names}
    in_torch = medians(passes, arguments.seconds)
    in_onnx = medians({name: run for name, (run, _) in exports.items()}, arguments.seconds)
    rows = []
    for name in names:
        cells = [f"`{name}`"]
        for times in in_torch, in_onnx:
            cells += f"{1e3 * times[name]:.1f}", f"{times[name] / times[names[0]]:.2f}"
        rows.append([*cells, f"{exports[name][1]:.1f}"])
    header = "`Segmenter` ms", "Over the first", "onnxruntime ms", "Over the first", "ONNX MB"
    report_timing(markdown(["Checkpoint", *header], rows), arguments)


if __name__ == "__main__":
    main()
