"""Cutting a large image into overlapping tiles, each of which answers for its core."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_MULTIPLE = 32  # of every output stride, so that a tile's cells are the whole image's cells
_MIN_CORE, _MAX_CORE, _MAX_MARGIN = 384, 896, 192
MAX_PIXELS_AT_ONCE = 4_500_000  # a little over 2048x2048
_MAX_LOGITS_AT_ONCE = 1 << 28  # a gigabyte
_MAX_LOGITS_OF_A_CORE = 1 << 25


class Tiling(NamedTuple):
    """Along one axis, in pixels of the prepared image."""

    core: int
    before: int
    after: int
    slack: int = 0  # a tile that ends nearer to the edge than this is extended to it

    @classmethod
    def like(cls, trained_side: int) -> "Tiling":
        """Near the size of the training images, since a network expects their context."""
        core = min(max(trained_side // _MULTIPLE * _MULTIPLE, _MIN_CORE), _MAX_CORE)
        margin = min(_MAX_MARGIN, core // 3 // _MULTIPLE * _MULTIPLE)
        return cls(core, margin, margin)

    @classmethod
    def of_windows(cls, crop: int, stride: int) -> "Tiling":
        """Such that each core meets the very windows that slide over the whole image."""
        core = stride * max(2, _MAX_CORE // stride)
        return cls(core, stride * (math.ceil(crop / stride) - 1), max(0, crop - stride), crop)


def most_pixels_of(model: Any) -> float:
    return min(getattr(module, "most_pixels", math.inf) for module in model.modules())


def choose_tilings(
    model: Any, size: Sequence[int], trained_side: int, is_as_tested: bool = True
) -> list[Tiling | None]:
    """For the rows and the columns of a prepared image; None where it goes in one pass."""
    if getattr(model, "takes_whole_images", False):
        return [None, None]
    most_core = math.isqrt(_MAX_LOGITS_OF_A_CORE // model.num_classes)
    like_training = Tiling.like(min(trained_side, most_core))
    tile = (like_training.before + like_training.core + like_training.after) ** 2
    limit = max(tile, most_pixels_of(model)) if is_as_tested else tile
    limit = max(min(limit, MAX_PIXELS_AT_ONCE), trained_side**2)
    if math.prod(size) <= min(limit, _MAX_LOGITS_AT_ONCE // model.num_classes):
        return [None, None]
    if (window := model.test_cfg or {}).get("mode") == "slide":
        return list(map(Tiling.of_windows, window["crop_size"], window["stride"]))
    return [like_training, like_training]


class Span(NamedTuple):
    window: slice  # of the prepared image
    pixels: slice  # of the original, for which it answers
    grid: Tensor  # where those lie in the window, from -1 to 1


def _tiles(length: int, tiling: Tiling | None) -> Iterator[tuple[int, int, int, int]]:
    if tiling is None:
        yield 0, length, 0, length
        return
    for start in range(0, length, tiling.core):
        end = start + tiling.core + tiling.after
        if end + tiling.slack >= length:  # the last takes the rest
            yield max(0, start - tiling.before), length, start, length
            return
        yield max(0, start - tiling.before), end, start, start + tiling.core


def spans(length: int, full_length: int, tiling: Tiling | None, align_corners: bool) -> list[Span]:
    """``length`` is the prepared image's, and ``full_length`` the original's."""
    source = (torch.arange(full_length, dtype=torch.float64) + 0.5) * length / full_length
    if align_corners:
        source = torch.linspace(0.5, length - 0.5, full_length, dtype=torch.float64)
    found = []
    for start, end, core_start, core_end in _tiles(length, tiling):
        first, last = (int((source < edge).sum()) for edge in (core_start, core_end))
        grid = (source[first:last] - start) / (end - start) * 2 - 1
        if last > first:
            found.append(Span(slice(start, end), slice(first, last), grid.float()))
    return found
