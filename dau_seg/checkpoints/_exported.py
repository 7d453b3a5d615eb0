"""An exported ONNX file, in the form of a checkpoint, so that it can be run and scored."""

import json
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError

ONNX_FORMAT = 1
NETWORK_ENDS = "network_image", "network_logits"  # tensors inside an end-to-end graph
_LABELLING = "Cast", "ArgMax", "Greater", "Sigmoid", "Gather"  # from the logits to the labels


def import_onnx() -> Any:
    try:
        onnx = import_module("onnx")
        import_module("onnxruntime")  # every caller goes on to run the graph
        return onnx
    except ImportError as error:
        raise InputError(
            f"This needs onnx and onnxruntime, and importing them failed ({error}). "
            "Run `pip install --upgrade onnx onnxruntime`."
        ) from error


def _output_logits(graph: Any, onnx: Any) -> None:
    """In place of an end-to-end graph's labels, which are their largest."""
    makers, name = {node.output[0]: node for node in graph.node}, graph.output[0].name
    while makers[name].op_type in _LABELLING:
        name = makers[name].input[0]
    graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None))


def _keep_network(graph: Any, onnx: Any) -> None:
    """Cut away what an end-to-end graph does around its network, which our commands do better."""
    source, result = NETWORK_ENDS
    needed = {result}
    for index in reversed(range(len(graph.node))):
        if needed.isdisjoint(graph.node[index].output) or source in graph.node[index].output:
            del graph.node[index]
        else:
            needed.update(_inputs_of(graph.node[index]))
    for end, name in (graph.input[0], source), (graph.output[0], result):
        end.CopyFrom(onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None))


def _inputs_of(node: Any) -> list[str]:
    branches = (inner for attribute in node.attribute for inner in attribute.g.node)
    return [*node.input, *(name for inner in branches for name in _inputs_of(inner))]


def _model_config(metadata: Mapping[str, Any], run: Mapping[str, Any]) -> dict[str, Any]:
    is_whole, window = metadata["end_to_end"], metadata["sliding_window"]
    scaling = {key: metadata.get(key) for key in ("mean", "std")}
    scaling |= dict(bgr_to_rgb=is_whole or metadata["channel_order"] == "RGB")
    reader = {key: run["dataset"].get(key) for key in ("bands", "value_range")}
    return dict(
        type="OnnxSegmentor",
        data_preprocessor=dict(scaling, type="SegDataPreProcessor", test_cfg=metadata.get("pad")),
        decode_head=dict(num_classes=len(metadata["classes"]), threshold=run.get("threshold")),
        align_corners=bool(metadata.get("align_corners")),
        test_cfg=dict(window, mode="slide") if window and not is_whole else dict(mode="whole"),
        reader=reader if is_whole else None,
        most_pixels=metadata.get("most_pixels"),
        takes_whole_images=is_whole or bool(metadata["size"]),
    )


def _with_tuples(entry: dict[str, Any]) -> dict[str, Any]:
    """MMCV's ``Resize`` takes no list for a size."""
    sizes = {
        key: entry[key] for key in ("scale", "scale_factor") if isinstance(entry.get(key), list)
    }
    return entry | {key: tuple(size) for key, size in sizes.items()}


def read_exported(path: Path) -> dict[str, Any]:
    """A checkpoint's content. Its only weight is the graph."""
    onnx = import_onnx()
    try:
        model = onnx.load(path, load_external_data=False)
    except Exception as error:  # protobuf's, which onnx does not name
        raise InputError(f"{path}: is cut off or damaged. Copy or export it again.") from error
    stored = {entry.key: entry.value for entry in model.metadata_props}
    if not {"dau_seg_format", "classes"} <= stored.keys():
        raise InputError(f"{path}: was not exported from a checkpoint by dau-seg. Give that.")
    metadata = {
        key: json.loads(value, object_hook=_with_tuples)
        for key, value in stored.items()
        if "." not in key
    }
    if metadata["dau_seg_format"] > ONNX_FORMAT:
        raise InputError(f"{path}: was written by a newer dau-seg. Upgrade to read it.")
    # Files that an earlier release exported have only what their consumer must do.
    reading = {key: metadata.get(key) for key in ("bands", "value_range")}
    run = metadata.get("run") or dict(dataset=reading, threshold=metadata.get("threshold"))
    if "network" in run:  # it says how the checkpoint prepared its images
        if metadata["end_to_end"]:
            _keep_network(model.graph, onnx)
        metadata |= run["network"]
    elif metadata["end_to_end"]:
        _output_logits(model.graph, onnx)
    steps = [dict(type="LoadImage"), *metadata["resize"], dict(type="LoadMask")]
    dataset = dict(type="FolderDataset", split="val") | run["dataset"]
    config: Any = dict(
        model=_model_config(metadata, run),
        test_dataloader=dict(dataset=dict(dataset, pipeline=[*steps, dict(type="PackSegInputs")])),
        test_evaluator=dict(type="IoUMetric"),
        tta_pipeline=metadata.get("tta_pipeline"),
    )
    meta: Any = dict(plain_config=config, config_name=path.name, is_exported=True)
    meta["settled"] = dict(images=metadata.get("images"))
    meta["dataset_meta"] = {key: metadata[key] for key in ("classes", "palette")}
    graph = torch.frombuffer(bytearray(model.SerializeToString()), dtype=torch.uint8)
    config["model"]["graph_bytes"] = len(graph)
    return dict(meta=meta, state_dict=dict(graph=graph))
