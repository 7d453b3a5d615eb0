"""Labels for an image of any size, tile by tile where it is large."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..engine.network import Network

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


def _logits(network: Network, image: Tensor) -> Tensor:
    inputs, meta = network.normalise(image)
    return network.model.inference(inputs, [meta])[..., : image.shape[1], : image.shape[2]]


def _labels(network: Network, logits: Tensor) -> Tensor:
    if logits.shape[1] == 1:
        return logits[0, 0].sigmoid() > network.model.decode_head.threshold
    return logits[0].max(0).indices


@torch.no_grad()
def segment_image(network: Network, rgb: np.ndarray) -> np.ndarray:
    image, (height, width) = network.prepare(rgb), rgb.shape[:2]
    rows, columns = list(_spans(image.shape[1], height)), list(_spans(image.shape[2], width))
    labels = torch.empty(height, width, dtype=torch.uint8)
    if len(rows) == len(columns) == 1 and labels.numel() * len(network.classes) <= _BAND_VALUES:
        resize = dict(mode="bilinear", align_corners=network.model.align_corners)
        logits = F.interpolate(_logits(network, image), (height, width), **resize)
        return labels.copy_(_labels(network, logits)).numpy()
    for window_y, first_row, ys in rows:
        for window_x, left, xs in columns:
            logits, top = _logits(network, image[:, window_y, window_x]), first_row
            if not len(xs) * len(ys):
                continue
            for band in ys.split(max(1, _BAND_VALUES // (len(xs) * len(network.classes)))):
                grid = torch.stack(torch.meshgrid(xs, band, indexing="xy"), -1)[None].to(logits)
                resized = F.grid_sample(logits, grid, padding_mode="border", align_corners=False)
                labels[top : top + len(band), left : left + len(xs)] = _labels(network, resized)
                top += len(band)
    return labels.numpy()
