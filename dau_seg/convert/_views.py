"""Many views of a few calibration images."""

from itertools import cycle, islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ._probes import Sample, run


class Views:
    """Random batches of crops, zooms and mirror images: a few dozen images are soon learned."""

    def __init__(self, samples: list[Sample], model: nn.Module, largest_side: int) -> None:
        self.samples, self.generator = samples, torch.Generator().manual_seed(0)
        images = [s for s in samples if isinstance(s, Tensor) and s.dim() == 4]
        self.size: list[int] | None = None
        if len(images) == len(samples) and all(image.is_floating_point() for image in images):
            common = [min(image.shape[axis] for image in images) for axis in (2, 3)]
            self.size = [min(side, largest_side) for side in common]
            try:
                run(model, self.draw())
            except (RuntimeError, AssertionError, ValueError):  # the model has a fixed size
                self.size = common

    def _below(self, limit: int) -> int:
        return int(torch.randint(limit, (), generator=self.generator))

    def _view(self, image: Any, size: list[int]) -> Tensor:
        zoom = 1 + self._below(5) / 10 * self._below(2)
        height, width = (max(1, round(side / zoom)) for side in size)
        top, left = (
            self._below(image.shape[2] - height + 1),
            self._below(image.shape[3] - width + 1),
        )
        view = F.interpolate(
            image[..., top : top + height, left : left + width], size, mode="bilinear"
        )
        return view.flip(3) if self._below(2) else view

    def draw(self) -> Sample:
        chosen = [self.samples[self._below(len(self.samples))] for _ in range(2)]
        if self.size is None:
            return chosen[0]
        return torch.cat([self._view(image, self.size) for image in chosen])

    def batch(self, count: int) -> Tensor:
        """Views of each image in turn. The samples must be images."""
        assert self.size
        return torch.cat([self._view(s, self.size) for s in islice(cycle(self.samples), count)])
