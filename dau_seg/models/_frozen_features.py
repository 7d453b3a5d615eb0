"""A segmenter in which a frozen backbone says what is there, and a light branch says where."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from mmseg.models import EncoderDecoder
from mmseg.registry import MODELS
from torch import Tensor, nn
from torch.nn import functional as F

from ..errors import InputError
from ..io import DiskCache, digest
from ._feature_store import FeatureStore
from ._heads import CellGrid, upsample_aligned
from ._onednn import onednn_products
from ._placed_maps import PlacedMaps, cell_grids
from ._unet import UNetHead

_FLOW_STEP = 4.0  # pixels, for an output of 1
_MARGIN = 2  # cells kept around a patch, for the interpolation and the flow


def _cell_pixels(cells: Tensor, stride: int) -> Tensor:
    """``[N, H, W, 2]``: the (x, y) on which each of the map's cells is centred."""
    rows, columns = (torch.arange(n, device=cells.device).float() for n in cells.shape[2:])
    grid = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)
    return (stride * grid).expand(cells.shape[0], -1, -1, -1)


@MODELS.register_module()
class RefiningHead(UNetHead):
    """Classifies each cell of the frozen features, and refines that with a ``UNetHead``.

    The decoder says where each pixel should read the cells' scores, which sharpens every class's
    outline alike, and adds scores of its own. Both start at zero.

    Args:
        feature_channels: Those of the backbone's maps, summed.
        hidden_channels, feature_dropout: Of the classifier on the cells.
        kwargs: As in ``UNetHead``, for the detail branch's maps.
    """

    def __init__(
        self,
        feature_channels: int,
        hidden_channels: int = 256,
        feature_dropout: float = 0.2,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.feature_channels = feature_channels
        self.strides = [s for s in kwargs["strides"] if s >= kwargs.get("output_stride", 4)]
        self.direct_stride = self.strides[-1]
        self.feature_dropout = nn.Dropout2d(feature_dropout)
        self.hidden = nn.Linear(feature_channels, hidden_channels)
        self.coarse_seg = nn.Linear(hidden_channels, self.out_channels)
        self.guide = nn.Linear(hidden_channels, kwargs["widths"][-1])
        self.flow = nn.Conv2d(self.channels, 2, 1)
        for layer in self.coarse_seg, self.flow:
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def _classify_cells(self, features: Tensor) -> Tensor:
        hidden = F.gelu(self.hidden(self.feature_dropout(features).movedim(1, 3)))
        return torch.cat([self.coarse_seg(hidden), self.guide(hidden)], 3).permute(0, 3, 1, 2)

    def _scores(self, inputs: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """The refined logits, and the coarse ones at the detail branch's last stride."""
        *maps, features = inputs
        cells, classes = features.through(self._classify_cells), self.out_channels
        read = cells.sample(_cell_pixels(self._transform_inputs(maps)[-1], self.strides[-1]))
        detail = self.decode(maps, read[:, classes:])
        pixels = _cell_pixels(detail, self.strides[0])
        pixels = pixels + _FLOW_STEP * self.flow(detail).permute(0, 2, 3, 1)
        moved = cells.through(lambda scores: scores[:, :classes]).sample(pixels)
        return moved + self.cls_seg(detail), read[:, :classes]


@MODELS.register_module()
class FrozenFeatureSegmentor(EncoderDecoder):
    """Gives its head the maps of ``detail``, and last those of a frozen ``backbone``.

    On a CPU, the backbone sees each training image once and whole, and its maps are then cut
    and turned with each ``RandomPatch(keep_source=True)``. On a GPU it sees every patch afresh.

    Args:
        detail: A backbone that learns from scratch, such as ``UNetEncoder``.
        cache_megabytes: The memory for stored features. Those beyond it go to temporary files.
        cache_dir: Keep the features in this folder too, for other runs on the same images.
        quick_features: Compute the stored features in the fastest way: under the run's autocast,
            and through oneDNN where that is faster. They then differ by their rounding.
    """

    def __init__(
        self,
        detail: dict[str, Any],
        cache_megabytes: int = 2048,
        cache_dir: str | None = None,
        quick_features: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.detail = MODELS.build(detail)
        self.cache_megabytes, self.cache_dir = cache_megabytes, cache_dir
        self.quick_features = quick_features
        self._store: FeatureStore | None = None  # from the first training step
        self._grids = cell_grids(self.backbone)
        given = sum(getattr(self.backbone, "out_channels", ()))
        if given and given != self.decode_head.feature_channels:
            raise InputError(
                f"The backbone's maps have {given} channels together. Set "
                f"model.decode_head.feature_channels={given}."
            )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict(_store=None)

    def _features(self, image: Tensor) -> Tensor:
        first, *others = self.backbone(image)
        if self._grids is None:
            others = [F.interpolate(other, first.shape[2:], mode="bilinear") for other in others]
            return torch.cat([first, *others], 1)
        (unit, start), maps = self._grids[0], [first]
        for other, (stride, origin) in zip(others, self._grids[1:], strict=True):
            on_first = CellGrid(stride / unit, (origin - start) / unit)
            maps.append(upsample_aligned(other, first.shape[2], first.shape[3], grid=on_first))
        return torch.cat(maps, 1)

    def _can_store(self, inputs: Tensor) -> bool:
        return inputs.is_cpu and getattr(self.backbone, "frozen", False)

    def _open_store(self) -> FeatureStore:
        if self._store is None:
            cache, backbone = None, self.backbone
            if self.cache_dir:
                weights = digest(*backbone.state_dict().values())
                key = backbone.scale, backbone.model.config.to_dict(), weights
                cache = DiskCache("features", key, self.cache_dir)
            self._store = FeatureStore(self.cache_megabytes, cache)
        return self._store

    def _stored(self, image: Tensor, dtype: torch.dtype) -> Tensor:
        is_mixed = self.quick_features and torch.is_autocast_enabled("cpu")

        def compute() -> Tensor:
            with (
                torch.no_grad(),
                torch.autocast("cpu", enabled=is_mixed),
                onednn_products(self.quick_features),
            ):
                return self._features(image).movedim(1, 3).to(dtype)

        kind = "-mixed" if is_mixed else "-quick" if self.quick_features else ""
        key = f"{digest(image.shape, image, length=32)}-{dtype.itemsize}{kind}"
        return self._open_store().get(key, compute).movedim(3, 1)

    def _under_patch(self, sample: Any, size: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The source image's cells under a patch, and their placement."""
        source = torch.from_numpy(sample.source_img).movedim(2, 0)
        features = self._stored(self.data_preprocessor(dict(inputs=[source]))["inputs"], torch.half)
        cells, pixels = np.array(features.shape[:1:-1]), np.array(source.shape[:0:-1])
        if self._grids is None:
            matrix = (sample.patch_to_source + np.array([0, 0, 0.5])) * (cells / pixels)[:, None]
        else:  # in cells, from the map's corner
            stride, origin = self._grids[0]
            matrix = (sample.patch_to_source + np.array([0, 0, stride / 2 - origin])) / stride
        corners = matrix @ [[0, 0, size[1], size[1]], [0, size[0], 0, size[0]], [1, 1, 1, 1]]
        low = (corners.min(1).astype(int) - _MARGIN).clip(0, cells - 1)
        high = (corners.max(1).astype(int) + 1 + _MARGIN).clip(low + 1, cells)
        matrix[:, 2] -= low
        placement = matrix * 2 / (high - low)[:, None] - [0, 0, 1]
        window = features[..., low[1] : high[1], low[0] : high[0]]
        return window.float(), torch.from_numpy(placement).float()

    def extract_feat(self, inputs: Tensor) -> list[Any]:
        if self._store and not self.training and self._can_store(inputs):  # a run's validation
            features = self._stored(inputs, torch.float32)
        else:
            with onednn_products(inputs.is_cpu):
                features = self._features(inputs)
        grid = self._grids[0] if self._grids else None
        return [*self.detail(inputs), PlacedMaps.of_image(features, inputs, grid)]

    def loss(self, inputs: Tensor, data_samples: list[Any]) -> dict[str, Tensor]:
        if not (self._can_store(inputs) and all("source_img" in s.metainfo for s in data_samples)):
            return super().loss(inputs, data_samples)
        placed = [self._under_patch(sample, inputs.shape[2:]) for sample in data_samples]
        maps = [*self.detail(inputs), PlacedMaps(*zip(*placed, strict=True))]
        return self._decode_head_forward_train(maps, data_samples)
