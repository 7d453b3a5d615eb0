"""Quantises an exported file with onnxruntime's own static quantiser, and measures the result."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._console import say, track, warn
from .._timing import median_seconds
from ..errors import InputError, brief
from ..io import atomic_file
from ..models import cpu_session

_ROUNDS, _MIN_GAIN = 5, 0.9
_CALIBRATED, _HELD_OUT = 24, 16  # images
_MIN_AGREEMENT, _MIN_IOU = 0.95, 0.8  # with float32's labels: of all, and of each class
_MIN_PIXELS = 30  # of a class in an image; fewer are a speck, which any rounding may turn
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


def _predict(session: Any, image: np.ndarray) -> np.ndarray:
    return _labels(session.run(None, dict(image=image))[0]).astype(int)


def _order_by_class(areas: np.ndarray) -> list[int]:
    """From ``[images, classes]``: in turns, each class's best image, the rarest class first."""
    queues = [np.argsort(-column, kind="stable")[: (column > 0).sum()] for column in areas.T]
    turns = zip_longest(*sorted(queues, key=len))
    shown = (int(image) for turn in turns for image in turn if image is not None)
    return list(dict.fromkeys([*shown, *range(len(areas))]))


def _judge(confusion: np.ndarray, judged: Mapping[int, str], out: Path) -> str:
    hits = confusion.diagonal()
    ious = hits / (confusion.sum(0) + confusion.sum(1) - hits).clip(min=1)
    kept = hits.sum() / confusion.sum()
    worst = sorted(judged, key=ious.__getitem__)
    lost = [f"{judged[label]} ({ious[label]:.2f})" for label in worst if ious[label] < _MIN_IOU]
    if lost or kept < _MIN_AGREEMENT:
        classes = f" Against float32, these classes' IoU is under {_MIN_IOU}: {brief(lost)}."
        raise InputError(
            f"{out}: not written. In int8 it keeps {100 * kept:.1f} % of its labels."
            f"{classes if lost else ''} Export it without --int8."
        )
    text = f"In int8 it keeps {100 * kept:.2f} % of its labels"
    return text + "".join(
        f", and an IoU of {ious[n]:.2f} for its worst class, {judged[n]}" for n in worst[:1]
    )


def write_int8(
    exact: Path,
    out: Path,
    inputs: Sequence[Callable[[], np.ndarray]],
    classes: Sequence[str],
    needed: Collection[str],
) -> None:
    """Calibrate on images that show every class, and write the file only if each class survives.

    Args:
        exact: The float32 file, in a temporary folder: the quantiser writes files beside it.
        needed: The classes that the inputs must show.
    """
    before, count = cpu_session(exact.read_bytes()), len(classes)
    found = (_predict(before, read()) for read in track(inputs, "finding classes", len(inputs)))
    areas = np.array([np.bincount(labels, minlength=count) for labels in found])
    areas[areas < min(_MIN_PIXELS, areas.sum(1).min())] = 0
    judged = {label: name for label, name in enumerate(classes) if areas[:, label].any()}
    if unseen := [name for name in classes if name in needed and name not in judged.values()]:
        raise InputError(
            f"{out}: not written. The network finds no {brief(unseen)} in these {len(inputs)} "
            "images, so int8 could lose that unnoticed. Give --images that show every class."
        )
    order, calibrated = _order_by_class(areas), max(_CALIBRATED, len(judged))
    images = [inputs[index]() for index in order[: calibrated + _HELD_OUT]]
    try:
        model = _quantised(exact, images[:calibrated]).SerializeToString()
        after = cpu_session(model)
        pairs = (count * _predict(before, image) + _predict(after, image) for image in images)
        confusion = np.sum([np.bincount(pair, minlength=count**2) for pair in pairs], 0)
    except OSError:
        raise
    except Exception as error:  # onnxruntime's errors have no base class of their own
        raise InputError(
            f"{out}: not written. onnxruntime cannot quantise this model on these images "
            f"({str(error).splitlines()[0]}). Export it without --int8."
        ) from error
    verdict = _judge(confusion.reshape(count, count), judged, out)
    with atomic_file(out) as file:
        file.write(model)
    passes = {s: partial(s.run, None, dict(image=images[0])) for s in (before, after)}
    old, new = median_seconds(passes, _ROUNDS).values()
    say(f"{verdict}, on {len(images)} images of which {len(images[:calibrated])} calibrated it.")
    say(
        f"It takes {1e3 * new:.1f} ms against {1e3 * old:.1f} in float32. `dau-seg test` scores it."
    )
    if new > _MIN_GAIN * old:
        warn("int8 is no faster on this machine. It only makes the file smaller.")
