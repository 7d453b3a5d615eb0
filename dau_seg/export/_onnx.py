"""Export to ONNX."""

import io
import json
import math
import os
import statistics
import sys
import timeit
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.onnx.errors import OnnxExporterError

from ..errors import InputError
from ..io import atomic_file
from ..models import AlignedFCNHead
from ..ops.internal import dau_layers, replace_module
from ._standard_ops import StandardConv

TOLERANCE = 1e-4


class Exported(NamedTuple):
    error: float  # onnxruntime's largest, on an image of another size
    megabytes: float
    milliseconds: float  # for one image of the size that was given
    drawn_over_dense: float  # the per-filter layers' weights, over those of the convs they replace


class Logits(nn.Module):
    """From a normalised image to the logits: at the image's size, for a segmenter."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: Tensor) -> Tensor:
        logits, head = self.model(image, mode="tensor"), getattr(self.model, "decode_head", None)
        if head is None:
            return logits
        if isinstance(head, AlignedFCNHead):
            return head.upsample(logits, image.shape[2], image.shape[3])
        return F.interpolate(
            logits, image.shape[2:], mode="bilinear", align_corners=head.align_corners
        )


@contextmanager
def _without_native_output() -> Iterator[None]:
    """When an export fails, torch's C++ prints the whole graph, whatever ``verbose`` is."""
    sys.stdout.flush()
    stdout = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


def _trace(model: nn.Module, image: Tensor, axes: dict[int, str]) -> bytes:
    exported = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad(), _without_native_output():
        warnings.simplefilter("ignore")  # about tracing, whose outcome the caller checks
        torch.onnx.export(
            model,
            (image,),
            exported,  # type: ignore[arg-type]
            input_names=["image"],
            output_names=["logits"],
            dynamic_axes={"image": axes, "logits": axes},
            opset_version=17,
            dynamo=False,  # torch.export cannot keep the size dynamic through mmseg's resizes
        )
    return exported.getvalue()


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: not written. The model has a part that ONNX lacks, or cannot follow to other "
        f"image sizes. Replace that part, or run the model with `dau-seg predict`.\n  {cause}"
    )


def export_onnx(
    model: nn.Module, path: Path, shape: tuple[int, int, int], metadata: Mapping[str, Any]
) -> Exported:
    """Write the model, once it has passed a check. ``shape`` is an image's [bands, H, W]."""
    try:
        import onnx
        import onnxruntime
    except ImportError as error:
        raise InputError(
            f"Export needs {error.name}. Run `pip install onnx onnxruntime`."
        ) from error
    original, drawn = Logits(model).eval(), Logits(deepcopy(model)).eval()
    (bands, *size), drawn_weights, dense_weights = shape, 0, 0
    for name, layer in dau_layers(drawn).items():
        if layer.padding_mode != "zeros":
            raise InputError(f"{name}: padding_mode={layer.padding_mode!r} cannot be exported.")
        standard = StandardConv(layer)
        replace_module(drawn, layer, standard)
        if standard.kernel is not None and layer.weight.shape[1] > 1:
            drawn_weights += sum(p.numel() for p in standard.parameters())
            dense_weights += math.prod((*layer.weight.shape[:2], *layer.kernel_size))
    is_segmenter = hasattr(model, "decode_head")
    axes = {0: "batch", 2: "height", 3: "width"} if is_segmenter else {0: "batch"}
    generator = torch.Generator().manual_seed(0)
    try:
        traced = _trace(drawn, torch.randn(1, bands, *size, generator=generator), axes)
    except OnnxExporterError as error:
        # After its first sentence come torch's advice and the whole graph.
        raise _refusal(path, f"torch says: {str(error).split('. ')[0]}") from error
    graph = onnx.load_from_string(traced)
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    content = graph.SerializeToString()

    other = (size[0] - 27, size[1] + 13) if is_segmenter else size
    image = torch.randn(2, bands, *other, generator=generator)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # its errors are raised too
    with torch.no_grad():
        expected = original(image)
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        actual = torch.from_numpy(session.run(None, {"image": image.numpy()})[0])
    except Exception as error:  # onnxruntime's errors have no base class of their own
        raise _refusal(path, f"onnxruntime says: {str(error).splitlines()[0]}") from error
    error_found = (
        float((actual - expected).abs().max()) if actual.shape == expected.shape else torch.inf
    )
    if not error_found <= TOLERANCE * max(1, float(expected.abs().max())):
        raise _refusal(path, f"onnxruntime's logits are off by {error_found:.2g}")
    with atomic_file(path) as file:
        file.write(content)
    feed = {"image": torch.randn(1, *shape, generator=generator).numpy()}
    seconds = statistics.median(timeit.repeat(lambda: session.run(None, feed), number=1, repeat=5))
    growth = drawn_weights / max(1, dense_weights)
    return Exported(error_found, len(content) / 1e6, 1e3 * seconds, growth)
