"""Quantises an exported file with onnxruntime's own static quantiser, and measures the result."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from .._console import say, track, warn
from .._timing import median_seconds
from ..errors import InputError
from ..io import atomic_file

_ROUNDS, _LEAST_GAIN, _LEAST_AGREEMENT = 5, 0.9, 0.95
_PRODUCTS, _BETWEEN_PRODUCTS = ("Conv", "Gemm", "MatMul"), ("Add", "Concat", "MaxPool", "Relu")


@contextmanager
def _without_advice() -> Iterator[None]:
    """The quantiser logs advice for its own callers on the root logger."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def _nodes_to_quantise(graph: Any) -> list[str]:
    """The products, and what joins their results. Other sums may be of coordinates."""
    names, results = [], set[str]()
    for node in graph.node:
        is_between = node.op_type in _BETWEEN_PRODUCTS and results.issuperset(node.input)
        if is_between or node.op_type in _PRODUCTS:
            names.append(node.name)
            results.update(node.output)
    return names


def _balanced(exact: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """Round the nearest calls the other way, until each row's errors sum to under a half."""
    errors = exact - rounded
    missing = errors.sum(-1, keepdims=True).round()
    ranks = (-errors * np.sign(missing)).argsort(-1).argsort(-1)
    return rounded + np.sign(missing) * (ranks < abs(missing))


def _round_convs_again(exact: Any, quantised: Any) -> None:
    """A conv's inputs are mostly positive and smooth, so errors of one sign would add up."""
    from onnx.numpy_helper import from_array, to_array

    stored = {tensor.name: tensor for tensor in quantised.initializer}
    for tensor in exact.initializer:
        if len(tensor.dims) != 4 or (name := f"{tensor.name}_quantized") not in stored:
            continue
        before, scale = to_array(stored[name]), to_array(stored[f"{tensor.name}_scale"])
        if before.dtype != np.int8 or scale.shape != before.shape[:1]:
            continue
        kernels = to_array(tensor).reshape(*before.shape[:2], -1) / scale[:, None, None]
        rounded = _balanced(kernels, kernels.round())
        rounded = _balanced(kernels.reshape(len(scale), -1), rounded.reshape(len(scale), -1))
        most = abs(before).max()
        after = rounded.clip(-most, most).reshape(before.shape).astype(np.int8)
        stored[name].CopyFrom(from_array(after, name))


def _quantised(source: Path, inputs: Sequence[np.ndarray]) -> Any:
    import onnx
    from onnxruntime import quantization

    feeds = (dict(image=image) for image in track(inputs, "calibrating", len(inputs)))
    target, model = source.with_name(f"int8_{source.name}"), onnx.load(source)
    with _without_advice():
        quantization.quantize_static(
            source,
            target,
            SimpleNamespace(get_next=lambda: next(feeds, None)),
            op_types_to_quantize=[*_PRODUCTS, *_BETWEEN_PRODUCTS],
            nodes_to_quantize=_nodes_to_quantise(model.graph),
            per_channel=True,
            reduce_range=True,  # without VNNI, sums of full 8-bit products saturate
            activation_type=quantization.QuantType.QUInt8,
            extra_options=dict(MatMulConstBOnly=True),
        )
    result = onnx.load(target)
    _round_convs_again(model.graph, result.graph)
    onnx.helper.set_model_props(result, {entry.key: entry.value for entry in model.metadata_props})
    return result


def _labels(output: np.ndarray) -> np.ndarray:
    if output.dtype.kind != "f":
        return output.ravel()
    return (output > 0 if output.shape[1] == 1 else output.argmax(1)).ravel()


def _compare(models: Sequence[bytes], inputs: Sequence[np.ndarray]) -> tuple[float, list[float]]:
    """The share of labels that agree, and each model's seconds, taken in turns."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # they take turns
    sessions = [onnxruntime.InferenceSession(m, options, ["CPUExecutionProvider"]) for m in models]
    agreeing = [
        np.equal(*(_labels(s.run(None, dict(image=image))[0]) for s in sessions)).mean()
        for image in inputs
    ]
    passes = [partial(session.run, None, dict(image=inputs[0])) for session in sessions]
    return float(np.mean(agreeing)), list(median_seconds(dict(enumerate(passes)), _ROUNDS).values())


def write_int8(exact: Path, out: Path, inputs: Sequence[np.ndarray]) -> None:
    """Calibrate on three quarters of the inputs, and compare on the rest.

    The quantiser writes files beside ``exact``, so that lies in a temporary folder.
    """
    held_out = inputs[3::4] or inputs
    try:
        calibration = [image for index, image in enumerate(inputs) if index % 4 != 3]
        model = _quantised(exact, calibration).SerializeToString()
        agreement, (before, after) = _compare([exact.read_bytes(), model], held_out)
    except OSError:
        raise
    except Exception as error:  # onnxruntime's errors have no base class of their own
        raise InputError(
            f"{out}: not written. onnxruntime cannot quantise this model on these images "
            f"({str(error).splitlines()[0]}). Export it without --int8."
        ) from error
    with atomic_file(out) as file:
        file.write(model)
    kind = "the calibration's" if held_out is inputs else "held-out"
    say(
        f"In int8 it keeps {100 * agreement:.2f} % of its labels on {kind} images "
        f"({len(held_out)}), and takes {1e3 * after:.1f} ms against {1e3 * before:.1f} in float32."
    )
    if after > _LEAST_GAIN * before:
        warn("int8 gained nothing in time on this machine. It only makes the file smaller.")
    if agreement < _LEAST_AGREEMENT:
        warn("int8 changes many labels. Score the file, or export it without --int8.")
