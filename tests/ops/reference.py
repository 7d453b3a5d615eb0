"""The operator's formula as a float64 loop over units, and random cases to try it on."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, map_coordinates


def _filtered(image, sigma, order=(0, 0)):
    if sigma == 0:
        return image
    return gaussian_filter(image, sigma, order, mode="constant", truncate=10, axes=(-2, -1))


def _sample(images, y, x):
    points = np.meshgrid(np.arange(len(images)), y, x, indexing="ij")
    return map_coordinates(images, points, order=1, mode="grid-constant")


def _hat(positions, size):
    """The matrix that interpolates `size` pixels at `positions`."""
    return np.maximum(0, 1 - np.abs(positions[:, None] - np.arange(size)))


@dataclass
class Case:
    batch: int = 2
    channels: int = 3  # of one group, as are the filters
    filters: int = 4
    groups: int = 1
    units: int = 2
    size: tuple = (9, 13)
    stride: tuple = (1, 1)
    spread: float = 4.0
    sigma: float = 0.5
    offset_grad: str = "exact"
    seed: int = 0
    offset_groups: int | None = None

    def tensors(self):
        """input, weight, offset, bias, grad_output"""
        rng = np.random.default_rng(self.seed)
        shape = (self.filters * self.groups, self.channels, self.units)
        offset = rng.uniform(
            -self.spread, self.spread, (self.offset_groups or shape[0], *shape[1:], 2)
        )
        kind = rng.random(offset.shape)
        offset = np.where(kind < 0.1, offset.round(), np.where(kind > 0.95, offset * 9, offset))
        weight = rng.normal(size=shape) * (rng.random(shape) > 0.1)
        out_size = [math.ceil(n / s) for n, s in zip(self.size, self.stride, strict=True)]
        arrays = (
            rng.normal(size=(self.batch, self.channels * self.groups, *self.size)),
            weight,
            offset,
            rng.normal(size=shape[0]),
            rng.normal(size=(self.batch, shape[0], *out_size)),
        )
        return [torch.tensor(array, dtype=torch.float32) for array in arrays]

    @property
    def settings(self):
        names = ("sigma", "stride", "groups", "offset_grad")
        return {name: getattr(self, name) for name in names}


def reference(tensors, *, sigma, stride, groups, offset_grad):
    """output, then the gradients of input, weight, offset and bias"""
    input, weight, offset, bias, grad = (t.detach().cpu().double().numpy() for t in tensors)
    blurred = _filtered(input, sigma)
    slopes = [_filtered(input, sigma, order) for order in ((1, 0), (0, 1))]
    output = np.zeros_like(grad) + bias[:, None, None]
    grad_blurred, grad_weight, grad_offset = map(np.zeros_like, (input, weight, offset))
    filters, channels, _ = weight.shape
    for f, c, k in np.ndindex(weight.shape):
        own = f // (filters // len(offset))
        source = f // (filters // groups) * channels + c
        y, x = (np.arange(grad.shape[2 + i]) * stride[i] + offset[own, c, k, i] for i in (0, 1))
        image = blurred[:, source]
        sample = _sample(image, y, x)
        output[:, f] += weight[f, c, k] * sample
        grad_weight[f, c, k] = (sample * grad[:, f]).sum()
        rows, columns = _hat(y, input.shape[2]), _hat(x, input.shape[3])
        grad_blurred[:, source] += weight[f, c, k] * rows.T @ grad[:, f] @ columns
        if offset_grad == "gaussian":
            slope = [_sample(s[:, source], y, x) for s in slopes]
        else:
            slope = [
                _sample(image, np.floor(y) + 1, x) - _sample(image, np.floor(y), x),
                _sample(image, y, np.floor(x) + 1) - _sample(image, y, np.floor(x)),
            ]
        grad_offset[own, c, k] += [weight[f, c, k] * (s * grad[:, f]).sum() for s in slope]
    results = output, _filtered(grad_blurred, sigma), grad_weight, grad_offset, grad.sum((0, 2, 3))
    return [torch.from_numpy(result) for result in results]


def assert_all_close(actual, expected, tolerance=2e-5):
    names = ("output", "grad_input", "grad_weight", "grad_offset", "grad_bias")
    for name, got, wanted in zip(names, actual, expected, strict=False):
        assert got.shape == wanted.shape, name
        error = (got.detach().cpu().double() - wanted.cpu()).abs().max()
        assert error <= tolerance * max(1, wanted.abs().max()), f"{name} is off by {error}"


@st.composite
def cases(draw, largest=24, batches=(1, 2, 5, 17), shared=False):
    sigma = draw(st.sampled_from([0.5, 0.0, 0.3, 1.3]))
    filters, groups = draw(st.sampled_from([1, 2, 3, 4, 5, 6, 19])), draw(st.integers(1, 3))
    divisors = [n for n in range(1, filters * groups) if filters * groups % n == 0]
    return Case(
        offset_groups=draw(st.sampled_from(divisors or [None])) if shared else None,
        batch=draw(st.sampled_from(batches)),
        channels=draw(st.integers(1, 5)),
        filters=filters if shared else min(filters, 5),
        groups=groups,
        units=draw(st.sampled_from([2, 1, 3, 6])),
        size=(draw(st.integers(1, largest)), draw(st.integers(1, largest + 12))),
        stride=draw(st.sampled_from([(1, 1), (1, 1), (2, 2), (1, 2), (3, 1), (4, 3)])),
        spread=draw(st.sampled_from([4.0, 0.7, 12.0, 50.0])),
        sigma=sigma,
        offset_grad=draw(st.sampled_from(["exact", "gaussian"] if sigma else ["exact"])),
        seed=draw(st.integers(0, 1000)),
    )
