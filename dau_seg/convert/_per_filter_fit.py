"""Fits a layer whose filters have their own offsets, from the covariance of its input's patches.

The units are placed one input channel at a time, and each channel's error is passed on to those
that are still free, as in optimal brain surgery. Then weights and offsets are polished together.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import DAUConv2d, Placement
from ._moments import Moments

_MIN_STEPS, _MAX_STEPS = 12, 200
_DRAWING_COST = 300  # of one unit on one pixel of the grid, in multiply-adds


class PlacedUnits(NamedTuple):
    weight: Tensor
    position: Tensor  # from the kernel's first tap


class Fit:
    def __init__(self, moments: Moments) -> None:
        moments.finish()
        self.moments, self.grid, xx = moments, moments.grid, moments.xx
        self.dense = self.grid.draw_conv(moments.conv).reshape(moments.yx.shape)
        # Directions that the calibration data hardly shows stay near the dense kernel.
        power = xx.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        power = power + 1e-3 * power.mean() + 1e-12
        self.ridge = power * (1e-3 + 0.1 * xx.shape[1] / moments.count)
        # With rows and columns reversed, Cholesky's factor R of the covariance = R R^T is upper
        # triangular. The error is then |(kernel - best) R|^2, whose first terms involve the first
        # channels alone.
        flipped = xx.flip(1, 2)
        flipped.diagonal(dim1=1, dim2=2).add_(self.ridge[..., 0])
        factor, failed = torch.linalg.cholesky_ex(flipped)
        while failed.any():  # rounding, where the mean dwarfs the variance
            flipped.diagonal(dim1=1, dim2=2).add_(9 * self.ridge[..., 0])
            self.ridge = 10 * self.ridge
            factor, failed = torch.linalg.cholesky_ex(flipped)
        wanted = (moments.yx + self.ridge * self.dense).flip(2)
        self.best = torch.cholesky_solve(wanted.mT, factor).mT.flip(2)
        self.factor = factor.flip(1, 2)

        halves = [(p[:, None] + torch.arange(2).to(p) / 2).flatten() for p in self.grid.axes]
        spots = [h[self.grid.shares(h, axis).sum(1) == 1] for axis, h in enumerate(halves)]
        self.candidates = torch.cartesian_prod(*spots)
        self.shapes = torch.kron(*(self.grid.shares(s, axis) for axis, s in enumerate(spots)))

    def _choose(self, target: Tensor, shapes: Tensor, units: int, sets: int) -> tuple[Tensor, ...]:
        """The ``units`` rows of ``shapes`` whose sum comes closest to each row of ``target``."""
        groups, filters, _ = target.shape
        match, gram = target @ shapes.mT, shapes @ shapes.mT
        energy, group = gram.diagonal(dim1=1, dim2=2)[:, None], torch.arange(groups)[:, None]
        weight, left = target.new_zeros(groups, filters, units), match.clone()
        chosen = torch.zeros_like(weight, dtype=torch.long)
        for _ in range(3):  # later rounds place each unit anew, given the others
            for k in range(units):
                left += weight[..., k, None] * gram[group, chosen[..., k]]
                best = (left.square() / energy).view(sets, -1, left.shape[2]).sum(1).max(1).indices
                best = best.repeat_interleave(groups * filters // sets).view(groups, filters, 1)
                chosen[..., k], weight[..., k] = (
                    best[..., 0],
                    (left / energy).gather(2, best)[..., 0],
                )
                left -= weight[..., k, None] * gram[group, chosen[..., k]]
            products = gram[group[..., None, None], chosen[..., None], chosen[..., None, :]]
            products.diagonal(dim1=2, dim2=3).mul_(1.001)  # two units may have met
            weight = torch.linalg.solve(products, match.gather(2, chosen))
            left = target - (weight[..., None] * shapes[group[..., None], chosen]).sum(2)
            left = left @ shapes.mT
        return weight, chosen

    def place(self, units: int, sets: int) -> PlacedUnits:
        size, error, weights, places = self.grid.size, torch.zeros_like(self.best), [], []
        for start in range(0, self.grid.values, size):
            part = slice(start, start + size)
            block = self.factor[:, part, part]
            target = (
                self.best[..., part] @ block + error[..., :start] @ self.factor[:, :start, part]
            )
            weight, chosen = self._choose(target, self.shapes @ block, units, sets)
            error[..., part] = self.best[..., part] - (weight[..., None] * self.shapes[chosen]).sum(
                2
            )
            weights.append(weight.flatten(0, 1))
            places.append(self.candidates[chosen.flatten(0, 1)[:: len(weights[0]) // sets]])
        return PlacedUnits(torch.stack(weights, 1), torch.stack(places, 1))

    def errors(self, units: PlacedUnits) -> Tensor:
        return self.moments.errors(self.grid.draw(*units).view_as(self.dense))

    def polish(self, units: PlacedUnits, budget: float) -> PlacedUnits:
        """``budget`` is in multiply-adds."""
        (weight, position), xx, yx = units, self.moments.xx, self.moments.yx
        work = len(weight) * self.grid.values * (self.grid.values + _DRAWING_COST * weight.shape[2])
        steps = min(_MAX_STEPS, int(budget / work))
        if steps < _MIN_STEPS:
            return units
        low, high = self.grid.bounds(position)
        scale = weight.square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-12)
        relative, position = (weight / scale).requires_grad_(), position.clone().requires_grad_()
        rate = 0.05 * steps / _MAX_STEPS  # a short run cannot recover from long steps
        optimizer = torch.optim.Adam([relative, position], rate, (0.9, 0.95), eps=1e-20)
        least = math.inf
        for step in range(steps):
            with torch.enable_grad():
                drawn = self.grid.draw(relative * scale, position).view_as(self.dense)
            kernel = drawn.detach()
            grad = torch.baddbmm(self.ridge * (kernel - self.dense) - yx, kernel, xx)
            loss = float((kernel * (grad - yx - self.ridge * self.dense)).sum())
            if loss < least:
                least, units = (
                    loss,
                    PlacedUnits((relative * scale).detach(), position.detach().clone()),
                )
            optimizer.param_groups[0]["lr"] = rate * min((step + 1) / 10, 1 - step / steps)
            optimizer.zero_grad()
            drawn.backward(grad)
            optimizer.step()
            position.data.clamp_(low, high)
        return units

    def assign(self, units: PlacedUnits, layer: DAUConv2d) -> float:
        """Set the layer's parameters, and return the share of the output's variance explained."""
        moments, (weight, position) = self.moments, units
        layer.weight.copy_(weight)
        layer.offset.copy_(position - position.new_tensor(Placement.of(layer).extent) / 2)
        if layer.bias is not None:
            kernel = self.grid.draw(weight, position).view_as(self.dense)
            layer.bias.copy_((moments.y - kernel @ moments.x.mT).flatten())
        return 1 - float(self.errors(units).sum()) / max(float(moments.variance.sum()), 1e-20)
