"""Time trained segmenters on one image, in PyTorch and exported to onnxruntime.

The checkpoints take turns within one run, and each figure is a median. Run nothing beside it.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from layers import medians

from dau_seg.engine import load_model
from dau_seg.engine.runs import keep_freed_memory
from dau_seg.errors import InputError
from dau_seg.export import export_onnx


def exported(model: torch.nn.Module, image: torch.Tensor) -> tuple[Callable[[], Any], float]:
    """One pass in onnxruntime, and the file's megabytes."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # An idle session's threads would spin on the next contender's cores.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        megabytes = export_onnx(model, path, (3, image.shape[2], image.shape[3]), {}).megabytes
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return partial(session.run, None, {"image": image.numpy()}), megabytes


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", help="the first is the baseline")
    parser.add_argument("--size", type=int, nargs=2, default=(360, 480), metavar=("H", "W"))
    parser.add_argument("--seconds", type=float, default=5)
    arguments = parser.parse_args()
    keep_freed_memory()
    image, names = torch.randn(1, 3, *arguments.size), arguments.checkpoints
    models: dict[str, Any] = {name: load_model(name).cpu() for name in names}
    passes = {}
    for name, model in models.items():  # in the memory format that its config chooses
        inputs = model.data_preprocessor(dict(inputs=list(image)))["inputs"]
        passes[name] = partial(model, inputs, mode="predict")
    in_torch = medians(dict(passes), arguments.seconds)
    exports = {}
    for name, model in models.items():
        try:
            exports[name] = exported(model, image)
        except InputError as error:
            print(f"{name}: {error}", file=sys.stderr)
    runs = {name: run for name, (run, _) in exports.items()}
    in_onnx = medians(runs, arguments.seconds) if runs else {}
    print("| Checkpoint | PyTorch ms | onnxruntime ms | Over the first | ONNX MB |")
    print("|---|--:|--:|--:|--:|")
    for name in names:
        onnx = "| |"
        if name in exports:
            ratio = f"{in_onnx[name] / in_onnx[names[0]]:.2f}" if names[0] in exports else ""
            onnx = f"{1e3 * in_onnx[name]:.1f} | {ratio} | {exports[name][1]:.1f}"
        print(f"| `{name}` | {1e3 * in_torch[name]:.1f} | {onnx} |")


if __name__ == "__main__":
    main()
