"""What the timing benchmarks share: passes to time, in PyTorch and in onnxruntime."""

import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from copy import deepcopy
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dau_seg import export_onnx
from dau_seg._timing import median_seconds
from dau_seg.analysis._profile import in_format
from dau_seg.export._int8 import _quantised
from dau_seg.models import cpu_session

LAYOUTS = torch.contiguous_format, torch.channels_last
ROUNDS = 9
Pass = Callable[[], Any]


def medians(passes: Mapping[Any, Pass], seconds: float) -> dict[Any, float]:
    return median_seconds(passes, ROUNDS, seconds)


def torch_pass(
    model: nn.Module, image: Tensor, layout: torch.memory_format, bfloat16: bool = False
) -> Pass:
    copy = deepcopy(model)
    image = in_format(copy, image, layout)

    def run() -> Any:
        with torch.no_grad(), torch.autocast("cpu", enabled=bfloat16):
            return copy(image)

    return run


def onnx_pass(module: nn.Module, image: Tensor, int8: bool = False) -> Pass:
    """In int8 it is calibrated on this image alone."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        path = export_onnx(module, Path(folder, "model.onnx"), example=image)
        model = _quantised(path, [image.numpy()]).SerializeToString() if int8 else path.read_bytes()
    return partial(cpu_session(model).run, None, {"image": image.numpy()})


def in_torch(
    models: Mapping[str, nn.Module], image: Tensor, seconds: float, bfloat16: bool = False
) -> dict[str, float]:
    """Each one's seconds, in the faster of the two memory formats."""
    passes = {
        (name, layout): torch_pass(models[name], image, layout, bfloat16)
        for name, layout in product(models, LAYOUTS)
    }
    times = medians(passes, seconds)
    return {name: min(times[name, layout] for layout in LAYOUTS) for name in models}


def in_onnxruntime(
    models: Mapping[str, nn.Module], image: Tensor, seconds: float, int8: bool = False
) -> dict[str, float]:
    return medians({name: onnx_pass(model, image, int8) for name, model in models.items()}, seconds)
