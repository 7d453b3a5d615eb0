"""Where a conv's kernel lies on its input."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

PADDING_MODES = ("zeros", "reflect", "replicate", "circular")


class Placement(NamedTuple):
    """Each field has an entry for y and one for x."""

    extent: tuple[int, ...]  # between the kernel's first and last taps
    before: tuple[int, ...]  # the padding
    after: tuple[int, ...]

    @classmethod
    def of(cls, conv: Any) -> "Placement":
        """Of an ``nn.Conv2d`` or a ``DAUConv2d``."""
        extent = tuple((conv.kernel_size[i] - 1) * conv.dilation[i] for i in (0, 1))
        if not isinstance(conv.padding, str):
            return cls(extent, conv.padding, conv.padding)
        totals = extent if conv.padding == "same" else (0, 0)
        return cls(extent, tuple(t // 2 for t in totals), tuple(t - t // 2 for t in totals))

    @property
    def size_change(self) -> tuple[int, int]:
        """How much larger than its input the output is, at stride 1."""
        rows, columns = (self.before[i] + self.after[i] - self.extent[i] for i in (0, 1))
        return rows, columns

    @property
    def centre(self) -> tuple[float, float]:
        """The kernel's centre, from pixel stride * (y, x)."""
        return self.extent[0] / 2 - self.before[0], self.extent[1] / 2 - self.before[1]


def extend(input: Tensor, placement: Placement, extra: int, mode: str) -> tuple[Tensor, Placement]:
    """Pad by the kernel's padding and ``extra`` more, which may be more than ``F.pad`` allows."""
    for axis in 0, 1:
        size, before, after = input.shape[2 + axis], placement.before[axis], placement.after[axis]
        index = torch.arange(-before - extra, size + after + extra, device=input.device)
        if mode == "reflect":
            index = size - 1 - (index % max(1, 2 * size - 2) - size + 1).abs()
        index = index % size if mode == "circular" else index.clamp(0, size - 1)
        input = input.index_select(2 + axis, index)
    return input, Placement(placement.extent, (-extra, -extra), (-extra, -extra))
