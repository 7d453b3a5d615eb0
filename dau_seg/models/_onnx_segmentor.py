"""An exported graph behind mmseg's interface."""

import math
from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from mmseg.models import BaseSegmentor, EncoderDecoder
from mmseg.registry import MODELS
from torch import Tensor

from ..errors import InputError
from ..io import ImageReader


def cpu_session(graph: bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Between runs, its idle threads would spin on the cores that torch or another session needs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.log_severity_level = 4  # its errors are raised too
    return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])


@MODELS.register_module()
class OnnxSegmentor(EncoderDecoder):
    """Runs the graph in its state dict with onnxruntime, on the CPU.

    Args:
        reader: For a whole end-to-end graph: the ``bands`` and ``value_range`` that it applies.
        most_pixels: The most that the network should see at once.
        takes_whole_images: Whether the graph has one size or resizes, so that tiles would not do.
    """

    def __init__(
        self,
        graph_bytes: int,
        decode_head: Mapping[str, Any],
        align_corners: bool,
        test_cfg: Mapping[str, Any],
        reader: Mapping[str, Any] | None,
        data_preprocessor: Any,
        most_pixels: float | None = None,
        takes_whole_images: bool = True,
    ) -> None:
        BaseSegmentor.__init__(self, data_preprocessor)
        self.decode_head, self.num_classes = (
            SimpleNamespace(**decode_head),
            decode_head["num_classes"],
        )
        self.out_channels = self.num_classes if decode_head["threshold"] is None else 1
        self.align_corners, self.test_cfg = align_corners, test_cfg
        self._reader = None if reader is None else ImageReader.of(reader)
        self.most_pixels, self.takes_whole_images = most_pixels or math.inf, takes_whole_images
        self.register_buffer("graph", torch.zeros(graph_bytes, dtype=torch.uint8))

    @cached_property
    def _session(self) -> Any:
        return cpu_session(self.graph.cpu().numpy().tobytes())

    def _as_in_its_file(self, image: np.ndarray, reader: ImageReader) -> np.ndarray:
        """Undo the reader, which the graph then applies again."""
        pixels = np.moveaxis(image, 1, 3)
        if reader.value_range:
            low, high = reader.ends
            pixels = (low + pixels * (high - low) / 255).astype(np.float32)
        if reader.bands:
            stored = np.zeros((*pixels.shape[:3], max(reader.bands) + 1), pixels.dtype)
            stored[..., list(reader.bands)] = pixels[..., : len(reader.bands)]
            pixels = stored
        return pixels if reader.value_range else pixels.astype(np.uint8)

    def encode_decode(self, inputs: Tensor, batch_img_metas: Any) -> Tensor:
        images = [image.numpy() for image in inputs.cpu().split(1)]  # some graphs take only one
        if self._reader is not None:
            images = [self._as_in_its_file(image, self._reader) for image in images]
        try:
            name = self._session.get_inputs()[0].name
            logits = np.concatenate([self._session.run(None, {name: i})[0] for i in images])
        except Exception as error:  # onnxruntime's errors have no base class of their own
            raise InputError(
                f"The file does not take {list(images[0].shape)}: {str(error).splitlines()[0]}. "
                "Export it again, without --size or with this one."
            ) from error
        if logits.ndim != 4:
            raise InputError("The file is a classifier's. Give a segmenter's.")
        return torch.from_numpy(logits).to(inputs.device)
