"""Tracing a module to ONNX, and checking the result before it is written."""

import io
import json
import math
import os
import sys
import timeit
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..checkpoints import NETWORK_ENDS, import_onnx
from ..convert import replace_module
from ..errors import InputError
from ..inference import fold_batch_norms
from ..io import atomic_file
from ..models import cpu_session
from ..ops import StandardConv, dau_layers
from ._traceable import make_traceable, tracing

TOLERANCE, _LABEL_TOLERANCE = 1e-4, 0.02


class GraphError(InputError):
    """The traced graph does not do what the module does."""


class Exported(NamedTuple):
    error: float  # onnxruntime's largest, on an input of another size where it may have one
    milliseconds: float  # for the example
    drawn_over_dense: float  # the per-filter layers' weights, over those of the convs they replace


class Graph(NamedTuple):
    """What to trace. Outputs beyond the named ones serve the check alone."""

    module: nn.Module
    examples: tuple[Tensor, ...]
    inputs: dict[str, dict[int, str]]  # by name, the axes that may vary
    outputs: dict[str, dict[int, str]]
    other_examples: Sequence[tuple[Tensor, ...]]  # the first that the module takes is checked
    remedy: str  # for a graph that fails
    labels_of: Callable[[Tensor], Tensor] | None = None  # if the outputs are labels and logits

    def for_one_shape(self) -> "Graph":
        """The same graph for the examples alone, batch size included."""
        inputs, outputs = ({name: {} for name in names} for names in (self.inputs, self.outputs))  # type: ignore[var-annotated]
        return self._replace(inputs=inputs, outputs=outputs, other_examples=())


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


def _outputs(module: nn.Module, examples: tuple[Tensor, ...]) -> list[Tensor]:
    with torch.no_grad():
        return [leaf for leaf in tree_leaves(module(*examples)) if isinstance(leaf, Tensor)]


class _Flat(nn.Module):
    """However the module nests its outputs."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *examples: Tensor) -> tuple[Tensor, ...]:
        with tracing():
            return tuple(_outputs(self.module, examples))


def _trace(module: nn.Module, graph: Graph) -> bytes:
    exported = io.BytesIO()
    with warnings.catch_warnings(), _without_native_output():
        warnings.simplefilter("ignore")  # about tracing, whose outcome the caller checks
        torch.onnx.export(
            _Flat(module).eval(),
            graph.examples,
            exported,  # type: ignore[arg-type]
            input_names=list(graph.inputs),
            output_names=[*graph.outputs, *(("logits", *NETWORK_ENDS) if graph.labels_of else ())],
            dynamic_axes=graph.inputs | graph.outputs,
            opset_version=17,
            dynamo=False,  # torch.export cannot keep the size dynamic through mmseg's resizes
        )
    return exported.getvalue()


def _with_standard_ops(module: nn.Module) -> tuple[nn.Module, float]:
    """A copy, and how much its per-filter layers have grown."""
    copy, drawn_weights, dense_weights = nn.Sequential(deepcopy(module)), 0, 0
    fold_batch_norms(copy)
    make_traceable(copy)
    for name, layer in dau_layers(copy).items():
        if layer.padding_mode != "zeros":
            raise InputError(f"{name[2:]}: padding_mode={layer.padding_mode!r} cannot be exported.")
        standard = StandardConv(layer)
        replace_module(copy, layer, standard)
        if not standard.is_shared and layer.weight.shape[1] > 1:
            drawn_weights += sum(p.numel() for p in standard.parameters())
            dense_weights += math.prod((*layer.weight.shape[:2], *layer.kernel_size))
    return copy[0], drawn_weights / max(1, dense_weights)


def _expected(graph: Graph) -> tuple[tuple[Tensor, ...], list[Tensor]]:
    for examples in graph.other_examples:
        with suppress(RuntimeError, AssertionError, ValueError):  # a size that it does not take
            return examples, _outputs(graph.module, examples)
    return graph.examples, _outputs(graph.module, graph.examples)


def _largest_error(actual: Sequence[Any], expected: Sequence[Tensor]) -> tuple[float, bool]:
    """And whether all is within the tolerance."""
    largest, is_close = 0.0, True
    for found, wanted in zip(map(torch.as_tensor, actual), expected, strict=True):
        if found.shape != wanted.shape:
            return math.inf, False
        if not wanted.is_floating_point():  # labels, which a tie may turn
            is_close &= bool((found == wanted).float().mean() > 0.99)
        elif wanted.numel():
            error = float((found - wanted).abs().max())
            # A resized pixel may round the other way, on the way from an image to its labels.
            tolerance = (
                TOLERANCE if all(map(Tensor.is_floating_point, expected)) else _LABEL_TOLERANCE
            )
            tolerance = max(tolerance, 16 * torch.finfo(wanted.dtype).eps)
            is_close &= error <= tolerance * max(1, float(wanted.abs().max()))
            largest = max(largest, error)
    return largest, is_close


def write_onnx(graph: Graph, path: Path, metadata: Mapping[str, Any]) -> Exported:
    """Write the file, once onnxruntime has given what PyTorch gives."""
    onnx = import_onnx()

    def refusal(cause: str) -> GraphError:
        return GraphError(f"{path}: not written. {graph.remedy}\n  {cause}")

    try:
        _outputs(graph.module, graph.examples)
    except (RuntimeError, AssertionError, ValueError, TypeError) as error:
        shapes = ", ".join(str(list(example.shape)) for example in graph.examples)
        raise InputError(
            f"{path}: not written. The model does not run on {shapes} ({error}). Give a size that "
            "it takes, with --size H W."
        ) from error
    (examples, expected), (standard, growth) = _expected(graph), _with_standard_ops(graph.module)
    try:
        proto = onnx.load_from_string(_trace(standard, graph))
    except Exception as error:  # a trace can fail in any way
        # After its first sentence come torch's advice and the whole graph.
        raise refusal(f"torch says: {str(error).split('. ')[0].splitlines()[0]}") from error

    def run(tensors: tuple[Tensor, ...]) -> Any:
        used = {graph_input.name for graph_input in session.get_inputs()}
        return session.run(
            None, {n: t.numpy() for n, t in zip(graph.inputs, tensors, strict=True) if n in used}
        )

    try:
        session = cpu_session(proto.SerializeToString())
        actual = run(examples)
        wanted = expected
        if graph.labels_of:  # close logits may still turn many near ties
            actual, wanted = actual[:2], [graph.labels_of(torch.from_numpy(actual[1])), expected[1]]
        error_found, is_close = _largest_error(actual, wanted)
        seconds = min(timeit.repeat(lambda: run(graph.examples), number=1, repeat=3))
    except Exception as error:  # onnxruntime's errors have no base class of their own
        raise refusal(f"onnxruntime says: {str(error).splitlines()[0]}") from error
    if not is_close and not _largest_error(_outputs(graph.module, examples), expected)[1]:
        raise InputError(
            f"{path}: not written. The model draws random numbers as it predicts, so the file "
            "cannot be checked. Turn that off in its config; in SegNeXt it is rand_init."
        )
    if not is_close:
        raise refusal(f"onnxruntime's logits are off by {error_found:.2g}")
    del proto.graph.output[len(graph.outputs) :]
    onnx.helper.set_model_props(proto, {key: json.dumps(value) for key, value in metadata.items()})
    with atomic_file(path) as file:
        file.write(proto.SerializeToString())
    return Exported(error_found, 1e3 * seconds, growth)
