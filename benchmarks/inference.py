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

from dau_seg import Segmenter, export_onnx
from dau_seg.engine.runs import keep_freed_memory


def exported(checkpoint: str, image: np.ndarray) -> tuple[Callable[[], Any], float]:
    """One pass in onnxruntime, and the file's megabytes."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # An idle session's threads would spin on the next contender's cores.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        path = export_onnx(checkpoint, Path(folder, "model.onnx"))
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        batch = image.transpose(2, 0, 1)[None].astype(np.float32) / 128 - 1
        return partial(
            session.run, None, {"image": np.ascontiguousarray(batch)}
        ), path.stat().st_size / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", help="the first is the baseline")
    parser.add_argument("--size", type=int, nargs=2, default=(360, 480), metavar=("H", "W"))
    parser.add_argument("--seconds", type=float, default=5)
    arguments = parser.parse_args()
    keep_freed_memory()
    image, names = (
        np.random.default_rng(0).integers(256, size=(*arguments.size, 3), dtype=np.uint8),
        arguments.checkpoints,
    )
    exports = {name: exported(name, image) for name in names}
    in_torch = medians(
        {name: partial(Segmenter(name, scale=1), image) for name in names}, arguments.seconds
    )
    in_onnx = medians({name: run for name, (run, _) in exports.items()}, arguments.seconds)
    print(
        "| Checkpoint | Segmenter ms | Over the first | onnxruntime ms | Over the first | ONNX MB |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name in names:
        cells = (
            f"{1e3 * own[name]:.1f} | {own[name] / own[names[0]]:.2f}"
            for own in (in_torch, in_onnx)
        )
        print(f"| `{name}` | {' | '.join(cells)} | {exports[name][1]:.1f} |")


if __name__ == "__main__":
    main()
