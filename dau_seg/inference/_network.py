"""A checkpoint's model, with the way in which its run read and prepared images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.config import ConfigDict
from mmengine.dataset import Compose
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import DefaultScope
from mmseg.structures import SegDataSample
from torch import Tensor, nn

from .._console import warn
from .._device import cpu_has_bfloat16
from .._entries import dataset_configs
from ..checkpoints import Checkpoint, image_steps, plain, safe_image_steps, safe_model_config
from ..config import as_config_error, resolve_inference
from ..datasets import image_fields
from ..errors import InputError
from ..io import Classes, ImageReader, check_choice
from ..models import build_model


@dataclass
class Network:
    """A model with what it needs to read an image."""

    model: Any
    config: Mapping[str, Any]
    image_steps: list[Any]  # the configs of `steps`
    steps: Compose
    classes: list[str]
    palette: list[list[int]]

    @classmethod
    def build(cls, checkpoint: Checkpoint, config_file: str | None = None) -> "Network":
        """Build the network of the checkpoint or of the config file, with random weights."""
        if config_file is None or checkpoint.is_exported:
            config, steps = checkpoint.config, safe_image_steps(checkpoint)
            model_config = safe_model_config(checkpoint)
        else:
            config = plain(resolve_inference(config_file, checkpoint).to_dict())
            steps, model_config = image_steps(config), config["model"]
        with as_config_error(f"{config_file or checkpoint.path}: model"):
            model = revert_sync_batchnorm(build_model(ConfigDict(model_config)))
            with DefaultScope.overwrite_default_scope("mmseg"):
                pipeline = Compose(steps)
        count = model.head.out_features if hasattr(model, "head") else model.num_classes
        classes = checkpoint.classes or [str(label) for label in range(count)]
        palette = (checkpoint.meta.get("dataset_meta") or {}).get("palette")
        if not isinstance(palette, list):
            palette = Classes(tuple(classes)).palette
        return cls(model.eval(), config, steps, pipeline, classes, palette)

    @classmethod
    def load(cls, checkpoint: Checkpoint, config_file: str | None = None) -> "Network":
        network = cls.build(checkpoint, config_file)
        checkpoint.load_into(network.model)
        return network

    @property
    def reader(self) -> ImageReader:
        """Reads files as the run did."""
        loader = self.config.get("test_dataloader") or self.config.get("val_dataloader")
        return ImageReader.of(next(dataset_configs(loader)) if loader else {})

    @property
    def is_segmenter(self) -> bool:
        return hasattr(self.model, "decode_head")

    def prepare(self, rgb: np.ndarray) -> Tensor:
        """The test pipeline's [bands, H, W] image, not yet normalised."""
        return as_tensor(self.steps(image_fields(rgb))["img"])

    def normalise(self, image: Tensor) -> tuple[Tensor, dict[str, Any]]:
        inputs, (meta,) = normalise(self.model, [image])
        return inputs, meta


def as_tensor(pixels: np.ndarray) -> Tensor:
    """``[bands, H, W]``, of a pipeline's image."""
    return torch.from_numpy(np.ascontiguousarray(np.atleast_3d(pixels))).movedim(2, 0)


def normalise(model: Any, images: Sequence[Tensor]) -> tuple[Tensor, list[dict[str, Any]]]:
    """The model's input for prepared images of one size, and its preprocessor's notes on each."""
    size = tuple(images[0].shape[1:])
    samples = [SegDataSample(metainfo=dict(img_shape=size, ori_shape=size)) for _ in images]
    batch = model.data_preprocessor(dict(inputs=list(images), data_samples=samples))
    return batch["inputs"], [sample.metainfo for sample in batch["data_samples"]]


def swaps_channels(preprocessor: Any) -> bool:
    """Whether it turns the pipeline's BGR into RGB. mmseg's releases name that in two ways."""
    keys = "swaps_channels", "channel_conversion", "_channel_conversion"
    return any(vars(preprocessor).get(key) for key in keys)


def load_model(checkpoint: str | Path, *, config: str | None = None) -> nn.Module:
    """The trained model of a checkpoint, on the CPU and in evaluation mode.

    Args:
        checkpoint: A file that dau-seg wrote or, with ``config``, one of mmseg's.
        config: A config file to use instead of the checkpoint's own.
    """
    return Network.load(Checkpoint.open(checkpoint), config).model


def autocast_dtype(precision: str, device: torch.device) -> torch.dtype | None:
    """None for plain float32."""
    check_choice("precision", precision, ("float32", "bfloat16", "float16"))
    if device.type == "cpu" and precision == "float16":
        raise InputError("precision is 'float16', which is for a GPU. On a CPU, give 'bfloat16'.")
    if device.type == "cpu" and precision == "bfloat16" and not cpu_has_bfloat16():
        warn("This CPU has no bfloat16 instructions, so float32 is faster, and is used instead.")
        return None
    return None if precision == "float32" else getattr(torch, precision)
