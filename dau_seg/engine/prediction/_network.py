"""A checkpoint's model, ready for images of any size."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from mmengine.config import ConfigDict
from mmengine.dataset import Compose
from mmengine.device import get_device
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import DefaultScope
from mmseg.structures import SegDataSample
from torch import Tensor
from torch.nn import functional as F

from ...datasets.internal import Classes, ImageReader, image_fields
from ...models.internal import build_model
from ..configs import apply_settled, blame, dataset_configs, fill_num_classes, load_config
from ..weights import Checkpoint, image_steps, plain, safe_image_steps, safe_model_config

# Multiples of every output stride, so that a tile's cells are the whole image's cells.
_TILE, _MARGIN = 896, 192
_BAND_VALUES = 1 << 26  # the most logits held at the image's full size


def _tiles(length: int) -> Iterator[tuple[int, int, int, int]]:
    """The start and end of each tile's window, and of the core for which it answers."""
    if length <= _TILE + 2 * _MARGIN:
        yield 0, length, 0, length
        return
    for start in range(0, length, _TILE):
        end = min(length, start + _TILE)
        yield max(0, start - _MARGIN), min(length, end + _MARGIN), start, end


def _spans(length: int, full_length: int) -> Iterator[tuple[slice, int, Tensor]]:
    """For each tile: its window, its first full-size pixel, and where those pixels lie in it."""
    source = (torch.arange(full_length, dtype=torch.float64) + 0.5) * length / full_length
    for start, end, core_start, core_end in _tiles(length):
        inside = (source >= core_start) & (source < core_end)
        grid = (source[inside] - start) / (end - start) * 2 - 1
        yield slice(start, end), int((source < core_start).sum()), grid.float()


@dataclass
class Network:
    """A model with what it needs to read an image."""

    model: Any
    config: Mapping[str, Any]
    steps: Compose
    classes: list[str]
    palette: list[list[int]]

    @classmethod
    def build(cls, checkpoint: Checkpoint, config_file: str | None = None) -> "Network":
        """Build the network of the checkpoint or of the config file, with random weights."""
        if config_file is None:
            config, steps = checkpoint.config, safe_image_steps(checkpoint)
            model_config = safe_model_config(checkpoint)
        else:
            cfg = load_config(config_file)
            apply_settled(cfg, checkpoint.settled)
            if checkpoint.classes:
                fill_num_classes(cfg, len(checkpoint.classes))
            config = plain(cfg.to_dict())
            steps, model_config = image_steps(config), config["model"]
        with blame(f"{config_file or checkpoint.path}: model"):
            model = revert_sync_batchnorm(build_model(ConfigDict(model_config)))
            with DefaultScope.overwrite_default_scope("mmseg"):
                pipeline = Compose(steps)
        count = model.head.out_features if hasattr(model, "head") else model.num_classes
        classes = checkpoint.classes or [str(label) for label in range(count)]
        palette = (checkpoint.meta.get("dataset_meta") or {}).get("palette")
        if not isinstance(palette, list):
            palette = Classes(tuple(classes)).palette
        return cls(model.eval(), config, pipeline, classes, palette)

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

    def on_best_device(self) -> "Network":
        self.model.to(get_device())
        return self

    @property
    def is_segmenter(self) -> bool:
        return hasattr(self.model, "decode_head")

    def prepare(self, rgb: np.ndarray) -> Tensor:
        """The test pipeline's [bands, H, W] image, not yet normalised."""
        return torch.from_numpy(np.ascontiguousarray(self.steps(image_fields(rgb))["img"])).movedim(
            2, 0
        )

    def normalise(self, image: Tensor) -> tuple[Tensor, dict[str, Any]]:
        size = tuple(image.shape[1:])
        sample = SegDataSample(metainfo=dict(img_shape=size, ori_shape=size))
        batch = self.model.data_preprocessor(dict(inputs=[image], data_samples=[sample]))
        return batch["inputs"], batch["data_samples"][0].metainfo

    def _logits(self, image: Tensor) -> Tensor:
        inputs, meta = self.normalise(image)
        return self.model.inference(inputs, [meta])[..., : image.shape[1], : image.shape[2]]

    def _labels(self, logits: Tensor) -> Tensor:
        if logits.shape[1] == 1:
            return logits[0, 0].sigmoid() > self.model.decode_head.threshold
        return logits[0].max(0).indices

    @torch.no_grad()
    def segment(self, rgb: np.ndarray) -> np.ndarray:
        image, (height, width) = self.prepare(rgb), rgb.shape[:2]
        rows, columns = list(_spans(image.shape[1], height)), list(_spans(image.shape[2], width))
        labels = torch.empty(height, width, dtype=torch.uint8)
        if len(rows) == len(columns) == 1 and labels.numel() * len(self.classes) <= _BAND_VALUES:
            resize = dict(mode="bilinear", align_corners=self.model.align_corners)
            logits = F.interpolate(self._logits(image), (height, width), **resize)
            return labels.copy_(self._labels(logits)).numpy()
        for window_y, first_row, ys in rows:
            for window_x, left, xs in columns:
                logits, top = self._logits(image[:, window_y, window_x]), first_row
                if not len(xs) * len(ys):
                    continue
                for band in ys.split(max(1, _BAND_VALUES // (len(xs) * len(self.classes)))):
                    grid = torch.stack(torch.meshgrid(xs, band, indexing="xy"), -1)[None].to(logits)
                    resized = F.grid_sample(
                        logits, grid, padding_mode="border", align_corners=False
                    )
                    labels[top : top + len(band), left : left + len(xs)] = self._labels(resized)
                    top += len(band)
        return labels.numpy()
