"""Feature maps that know where on the image their cells lie."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ._heads import CellGrid

_PROBE_SIDE = 256


@torch.no_grad()
def cell_grids(backbone: Any) -> list[CellGrid] | None:
    """Of each map of a backbone. None for a plain transformer, whose cells cover the image evenly.

    A stem with overlapping windows centres cell 0 on pixel 0, as in a ResNet. One that cuts the
    image into patches centres each cell on its patch, as in ConvNeXt and Swin.
    """
    stem: Any = next((m for m in backbone.modules() if hasattr(m, "kernel_size")), None)
    if getattr(backbone, "patch_size", 1) > 1 or not hasattr(stem, "in_channels"):
        return None
    scale, modes = getattr(backbone, "scale", 1), {m: m.training for m in backbone.modules()}
    side, step = round(_PROBE_SIDE / scale), stem.stride[0]
    maps = nn.Module.train(backbone, False)(torch.zeros(1, stem.in_channels, side, side))
    for module, is_training in modes.items():
        module.training = is_training
    grids = []
    for cells in (feature_map.shape[3] for feature_map in maps):
        stride = step * 2 ** round(math.log2(_PROBE_SIDE / cells / step))
        origin = (stride - 1) / 2 if stem.kernel_size[0] == step > 1 else 0
        grids.append(CellGrid(stride / scale, (origin + 0.5) / scale - 0.5))
    return grids


def _extent(maps: Tensor) -> Tensor:
    """The width and height, from tensors, so that an exported graph takes any image size."""
    lines = maps[0, 0, 0], maps[0, 0, :, 0]
    return torch.stack([torch.ones_like(line).sum(dtype=torch.float32) for line in lines])


def _sample_by_index(maps: Tensor, grid: Tensor) -> Tensor:
    """``grid_sample``, whose backward pass on a GPU has no deterministic form."""
    extent = grid.new_tensor(maps.shape[:1:-1])
    place = torch.minimum((((grid + 1) * extent - 1) / 2).clamp(min=0), extent - 1).flatten(1, 2)
    low = place.detach().floor()
    across, down = (place - low)[:, None].unbind(3)
    (left, top), (right, bottom) = (
        corner.long().unbind(2) for corner in (low, torch.minimum(low + 1, extent - 1))
    )

    def read(rows: Tensor, columns: Tensor) -> Tensor:
        cells = (rows * maps.shape[3] + columns)[:, None].expand(-1, maps.shape[1], -1)
        return maps.flatten(2).gather(2, cells)

    upper, lower = (read(row, left).lerp(read(row, right), across) for row in (top, bottom))
    return upper.lerp(lower, down).unflatten(2, grid.shape[1:3])


def _sample(maps: Tensor, grid: Tensor) -> Tensor:
    if torch.are_deterministic_algorithms_enabled() and (maps.requires_grad or grid.requires_grad):
        return _sample_by_index(maps, grid)
    return F.grid_sample(maps, grid, padding_mode="border", align_corners=False)


class PlacedMaps(NamedTuple):
    """Maps with their place on the network's input, each of which may have its own size."""

    maps: Sequence[Tensor]  # [images, C, h, w] each
    # For each, [2, 3] from an input pixel's (x, y, 1) to grid_sample's coordinates.
    placements: Sequence[Tensor]

    @classmethod
    def of_image(cls, features: Tensor, image: Tensor, grid: CellGrid | None) -> "PlacedMaps":
        """Without a ``grid``, the cells cover the image evenly."""
        if grid is None:
            scale = 1 / _extent(image)[:, None]
            shift = scale - 1
        else:
            scale = 1 / (_extent(features)[:, None] * grid.stride)
            shift = scale * (grid.stride - 2 * grid.origin) - 1
        placement = torch.cat([2 * scale * torch.eye(2, device=image.device), shift], 1)
        return cls([features], [placement])

    def through(self, layers: Callable[[Tensor], Tensor]) -> "PlacedMaps":
        return self._replace(maps=list(map(layers, self.maps)))

    def sample(self, pixels: Tensor) -> Tensor:
        """Read them at ``[N, H, W, 2]`` input pixels."""
        parts = [pixels] if len(self.maps) == 1 else pixels.split(1)
        read = []
        for maps, place, part in zip(self.maps, self.placements, parts, strict=True):
            grid = part[..., :1] * place[:, 0] + part[..., 1:] * place[:, 1] + place[:, 2]
            read.append(_sample(maps.float(), grid))
        return torch.cat(read)
