"""``export_onnx``, which the command ``export`` calls."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .._console import say
from .._entries import dataset_configs, evenly, type_name
from ..checkpoints import ONNX_FORMAT, Checkpoint
from ..config import VALUE_OPTIONS
from ..engine import read_metrics
from ..errors import InputError
from ..inference import Network, Scaler, build_steps, check_scale, most_pixels_of
from ..io import MAX_PIXELS, ImageReader, find_images, remove_partial_files
from ..ops import dau_layers, round_offsets
from ._graphs import Logits, checkpoint_graph
from ._int8 import write_int8
from ._onnx import Exported, Graph, GraphError, write_onnx

_MAX_COMPARED, _MAX_SEARCHED = 32, 400
_MIN_LEARNED_IOU = 10  # per cent


def _module_graph(module: nn.Module, example: Any, is_fixed: bool) -> Graph:
    examples = tuple(example) if isinstance(example, list | tuple) else (example,)
    if not all(isinstance(example, Tensor) for example in examples):
        raise InputError("A module needs example=TENSOR, or a tuple of the tensors that it takes.")
    examples, module = tuple(example.detach().cpu() for example in examples), deepcopy(module).cpu()
    module.eval()  # mmseg's backbones return None from it
    if hasattr(module, "encode_decode"):  # an mmseg segmenter
        module = Logits(module)
    is_image = [example.dim() == 4 and not is_fixed for example in examples]

    def grown(by: int) -> tuple[Tensor, ...]:
        batches = (
            torch.cat([example, example]) if example.dim() and not is_fixed else example
            for example in examples
        )
        return tuple(
            torch.cat([example, example[..., :by]], 3) if flag else example
            for example, flag in zip(batches, is_image, strict=True)
        )

    def axes(name: str, tensors: Sequence[Tensor]) -> dict[str, dict[int, str]]:
        names = (
            [name] if len(tensors) == 1 else [f"{name}_{index}" for index in range(len(tensors))]
        )
        return {
            numbered: {}
            if is_fixed
            else {i: f"{numbered}_{i}" for i in ((0, 2, 3) if t.dim() == 4 else range(t.dim() > 0))}
            for numbered, t in zip(names, tensors, strict=True)
        }

    try:
        with torch.no_grad():
            outputs = [leaf for leaf in tree_leaves(module(*examples)) if isinstance(leaf, Tensor)]
    except (RuntimeError, AssertionError, ValueError, TypeError) as error:
        raise InputError(
            f"The module does not run on the example ({error}). Give one that it takes."
        ) from error
    remedy = "The module has a part that ONNX lacks" + (
        ". Replace it."
        if is_fixed
        else ", or cannot follow to other sizes. Give size=(H, W), as in the example."
    )
    doubled = tuple(
        torch.cat([example, example]) if example.dim() else example for example in examples
    )
    others = [] if is_fixed else [grown(13), grown(32), doubled]
    return Graph(module, examples, axes("image", examples), axes("logits", outputs), others, remedy)


@torch.no_grad()
def _round_and_compare(model: nn.Module, run: nn.Module, inputs: Sequence[Any], what: str) -> None:
    def classes() -> Tensor:
        outputs = (tree_leaves(run(*arguments))[0] for arguments in inputs)
        return torch.cat([(o > 0 if o.shape[1] == 1 else o.argmax(1)).flatten() for o in outputs])

    before = classes()
    for layer in dau_layers(model).values():
        round_offsets(layer)
    share = 100 * (classes() == before).float().mean()
    say(f"With its offsets on whole pixels, the model keeps {share:.2f} % of its labels on {what}.")


def _describe(out: Path, graph: Graph, result: Exported, metadata: Mapping[str, Any]) -> None:
    (example, *_) = graph.examples
    say(f"Wrote {out}, of {out.stat().st_size / 1e6:.1f} MB.")
    say(f"In float32, onnxruntime takes {result.milliseconds:.1f} ms for {list(example.shape)},")
    say(f"and its logits are within {result.error:.1e} of PyTorch's.")
    if metadata.get("end_to_end"):
        kind = str(example.dtype).removeprefix("torch.")
        say(f"It takes {kind} [N, H, W, {example.shape[3]}] {metadata['channel_order']}.")
    elif "mean" in metadata:
        say(
            f"Its input is [N, {example.shape[1]}, H, W] {metadata['channel_order']} from 0 to 255,"
        )
        say(f"less {metadata['mean']} and divided by {metadata['std']}.")
    if metadata.get("value_range"):
        spans = ImageReader(metadata["value_range"]).describe_range()
        say(f"First stretch the stored values {spans} over 0 to 255.")
    if metadata.get("resize"):
        say(f"First apply {metadata['resize']}.")
    if metadata.get("sliding_window") and not metadata["end_to_end"]:
        say(f"Slide windows of {metadata['sliding_window']} over it, or export --end-to-end.")
    if result.drawn_over_dense > 1.5:
        say(
            f"Its per-filter DAU layers export at {result.drawn_over_dense:.0f} times the size of "
            "dense convs, and run about as much slower. Shared offsets would serve better: train "
            "with offset_groups=1 in conv_cfg."
        )


def _image_paths(images: str | Path | None, flag: str, most: int = _MAX_COMPARED) -> list[Path]:
    if images is None:
        raise InputError(f"{flag} changes the labels. Give --images DIR, to measure how much.")
    return evenly(find_images(Path(images)), most)


def _graph_input(network: Network, path: Path, graph: Graph, steps: Any) -> np.ndarray:
    """An image as a consumer would give it."""
    reader, (example,), end_to_end = network.reader, graph.examples, bool(graph.labels_of)
    if not end_to_end:
        image = replace(network, steps=build_steps(steps or network.image_steps)).prepare(
            reader.read(path)
        )
        pixels = network.normalise(image)[0][0].movedim(0, 2).numpy()
    elif reader.value_range or reader.bands:
        pixels = reader.raster(path).pixels.astype(example.numpy().dtype)
        pixels = pixels[..., np.arange(example.shape[3]) % pixels.shape[2]]
    else:
        pixels = reader.read(path)
    if len(graph.inputs["image"]) < 3:  # it takes one size
        height, width = example.shape[1:3] if end_to_end else example.shape[2:]
        pixels = np.atleast_3d(cv2.resize(pixels, (width, height)))
    return np.ascontiguousarray(pixels if end_to_end else np.moveaxis(pixels, 2, 0))[None]


def _run_metadata(network: Network, bare_network: dict[str, Any]) -> dict[str, Any]:
    """What ``predict`` and ``test`` need to read data as the run did. It names no path."""
    loader = network.config.get("test_dataloader") or network.config.get("val_dataloader") or {}
    dataset = next(dataset_configs(loader))
    options = {key: dataset[key] for key in VALUE_OPTIONS if key in dataset}
    if type_name(dataset) in ("CamVidDataset", "VOCSBDDataset"):
        options["type"] = type_name(dataset)
    limit = most_pixels_of(network.model)
    bare_network["most_pixels"] = limit if math.isfinite(limit) else None
    return dict(dataset=options, threshold=bare_network["threshold"], network=bare_network)


def _learned_classes(checkpoint: Checkpoint) -> set[str]:
    """Those that its run's validation found, or else all."""
    with suppress(InputError, KeyError):
        metrics = read_metrics(checkpoint.path.parent)
        if Path(metrics["checkpoint"]).name == checkpoint.path.name:
            scores = metrics["per_class_iou"].items()
            return {name for name, iou in scores if (iou or 0) >= _MIN_LEARNED_IOU}
    return set(checkpoint.classes or ())


def _write(graph: Graph, out: Path, metadata: Mapping[str, Any], is_fixed: bool) -> Exported:
    try:
        return write_onnx(graph, out, metadata)
    except GraphError:
        if not is_fixed or not graph.other_examples:
            raise
    result = write_onnx(graph.for_one_shape(), out, metadata)
    say("ONNX cannot follow this model to other batch sizes, so the file takes one image.")
    return result


def export_onnx(
    checkpoint_or_module: str | Path | nn.Module,
    out: str | Path,
    end_to_end: bool = False,
    *,
    example: Tensor | Sequence[Tensor] | None = None,
    size: Sequence[int] | None = None,
    config: str | Path | None = None,
    whole_pixels: bool = False,
    images: str | Path | None = None,
    scale: str | float = "auto",
    int8: bool = False,
) -> Path:
    """Write an ONNX file of standard operators, once onnxruntime has agreed with PyTorch on it.

    Args:
        checkpoint_or_module: A checkpoint, or any torch module, which is left unchanged.
        out: The file to write.
        end_to_end: For a checkpoint: from the image's own ``[N, H, W, bands]`` pixels to
            ``labels``. Otherwise from a normalised ``[N, bands, H, W]`` image to ``logits``.
        example: For a module: its input, or a tuple of them.
        size: ``(H, W)``. Export for this size alone, instead of for any.
        config: A config file to use instead of the checkpoint's own.
        whole_pixels: Round the offsets, which is faster and changes the result.
        images: For a checkpoint: a folder on which ``int8`` is calibrated, and on which it and
            ``whole_pixels`` report their effect.
        scale: For a checkpoint, as in :class:`Segmenter`. ``"auto"`` shrinks much larger images,
            unless the run was on maps.
        int8: For a checkpoint: quantise the file, with onnxruntime's static quantiser.

    Example:
        >>> export_onnx("run/iter_2400.pth", "model.onnx", end_to_end=True)
    """
    source, out = checkpoint_or_module, Path(out)
    if not isinstance(end_to_end, bool):
        raise InputError(
            f"end_to_end is a {type(end_to_end).__name__}. For an input, write example=."
        )
    if size is not None and not (
        isinstance(size, Sequence)
        and len(size) == 2
        and all(type(s) is int and s > 0 for s in size)
    ):
        raise InputError(f"size is {size!r}. Give the height and the width in pixels.")
    if size and math.prod(size) > MAX_PIXELS:
        raise InputError(f"size is {size!r}, and the limit is {MAX_PIXELS // 10**6} megapixels.")
    check_scale(scale)
    metadata: dict[str, Any]
    if isinstance(source, nn.Module):
        for name, is_given in (
            ("end_to_end", end_to_end),
            ("scale", scale != "auto"),
            ("int8", int8),
        ):
            if is_given:
                raise InputError(f"{name} needs a checkpoint, which says how to prepare an image.")
        graph, metadata = (
            _module_graph(source, example, size is not None),
            dict(dau_seg_format=ONNX_FORMAT),
        )
        if size and tuple(graph.examples[0].shape[-2:]) != tuple(size):
            raise InputError(
                f"The example is {list(graph.examples[0].shape)}. Give one of size {tuple(size)}."
            )
        if whole_pixels:
            _round_and_compare(graph.module, graph.module, [graph.examples], "the example")
    elif isinstance(source, str | Path):
        checkpoint = Checkpoint.open(source)
        if out.resolve() == checkpoint.path.resolve():
            raise InputError(f"{out}: is the checkpoint itself, which would be lost. Change --out.")
        network = Network.load(checkpoint, str(config) if config else None)
        if whole_pixels:
            paths = _image_paths(images, "--whole-pixels")
            tried = [network.normalise(network.prepare(network.reader.read(p)))[:1] for p in paths]
            _round_and_compare(network.model, Logits(network.model), tried, f"{len(paths)} images")
        sizes = checkpoint.inferred.get("images")
        scaler = Scaler(network, sizes)
        steps = scaler.steps_for_any_size(scale) if network.is_segmenter else None
        graph, metadata = checkpoint_graph(network, end_to_end, size, steps)
        bare = dict(metadata.pop("network"), tta_pipeline=network.config.get("tta_pipeline"))
        if sizes and scale == "auto":  # our commands then choose as they do for the checkpoint
            bare.update(resize=network.image_steps, images=sizes)
            if not scaler.was_trained_on_maps:
                say("In other programs it shrinks much larger images. Mosaics need --scale keep.")
        metadata["run"] = _run_metadata(network, bare)
        if int8:
            paths = _image_paths(images, "--int8", _MAX_SEARCHED)
            inputs = [partial(_graph_input, network, path, graph, steps) for path in paths]
    else:
        raise InputError(
            f"{type(source).__name__} cannot be exported. Give a checkpoint's path or a module."
        )
    remove_partial_files(out)
    if int8:
        with tempfile.TemporaryDirectory() as folder:
            result = _write(graph, exact := Path(folder, out.name), metadata, size is not None)
            write_int8(exact, out, inputs, network.classes, _learned_classes(checkpoint))
    else:
        result = _write(graph, out, metadata, size is not None)
    _describe(out, graph, result, metadata)
    return out
