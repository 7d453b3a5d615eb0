"""The usual ways to give a trained 3x3 conv the multiply-adds of four shared units.

Each is solved by regression on the activations that DAU's fit gets.
"""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from dau_seg.convert import replace_module
from dau_seg.convert._activations import Activations
from dau_seg.convert._probes import batched, sensitivities
from dau_seg.convert._shared_fit import _in_parts

UNITS, SHARE, RIDGE = 4, 4 / 9, 0.05
Method = Callable[[Any, Tensor, Tensor, Tensor], nn.Module]


def _conv(weight: Tensor, like: Any, axes: tuple[bool, bool]) -> nn.Conv2d:
    """With the stride, padding and dilation of ``like`` along these axes."""
    geometry: Any = [
        tuple(value if is_used else plain for value, is_used in zip(values, axes, strict=True))
        for values, plain in ((like.stride, 1), (like.padding, 0), (like.dilation, 1))
    ]
    sizes: Any = weight.shape[1], len(weight), weight.shape[2:], *geometry, 1, False
    conv = nn.Conv2d(*sizes)
    conv.weight.data.copy_(weight)
    return conv


def _moments(conv: Any, pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """The patches' covariance, and that with the outputs, with a ridge towards the dense kernel."""
    kernel = conv.weight.flatten(1)
    xx, yx = kernel.new_zeros(kernel.shape[1], kernel.shape[1]), torch.zeros_like(kernel)
    for inputs, wanted in chain(*_in_parts(pairs, UNITS * conv.in_channels)):
        x = F.unfold(inputs, 3, conv.dilation, conv.padding, conv.stride).transpose(0, 1).flatten(1)
        xx.addmm_(x, x.T)
        yx.addmm_(wanted.transpose(0, 1).flatten(1), x.T)
    ridge = RIDGE * (xx.diagonal() + 0.1 * xx.diagonal().mean())
    return xx + ridge.diag(), yx + ridge * kernel


def low_rank(conv: Any, xx: Tensor, yx: Tensor, scale: Tensor) -> nn.Module:
    """A narrower 3x3 and a 1x1, by reduced-rank regression."""
    kernel = torch.linalg.solve(xx, yx.T).T * scale
    rank = round(SHARE * kernel.numel() / sum(kernel.shape))
    basis = torch.linalg.eigh(kernel @ (yx * scale).T).eigenvectors[:, -rank:]
    first = _conv((basis.T @ kernel).view(rank, -1, 3, 3), conv, (True, True))
    return nn.Sequential(first, _conv((basis / scale)[..., None, None], conv, (False, False)))


def separable(conv: Any, xx: Tensor, yx: Tensor, scale: Tensor) -> nn.Module:
    """A 3x1 from a whitened SVD, and a 1x3 by regression."""
    channels, filters = conv.in_channels, conv.out_channels
    rank = round(SHARE * 3 * channels * filters / (channels + filters))
    kernel = (torch.linalg.solve(xx, yx.T).T * scale).view(filters, 3 * channels, 3)
    root = torch.linalg.cholesky(xx[1::3, 1::3])  # of one column of a patch
    directions = torch.linalg.svd(root.T @ kernel.transpose(0, 1).flatten(1)).U[:, :rank]
    down = torch.linalg.solve(root.T, directions).T.contiguous()
    to_middle = torch.kron(down, torch.eye(3))
    across = torch.linalg.solve(to_middle @ xx @ to_middle.T, to_middle @ yx.T).T
    return nn.Sequential(
        _conv(down.view(rank, channels, 3, 1), conv, (True, False)),
        _conv(across.reshape(filters, rank, 1, 3), conv, (False, True)),
    )


class Chosen(nn.Module):
    def __init__(self, channels: Tensor) -> None:
        super().__init__()
        self.channels = channels

    def forward(self, maps: Tensor) -> Tensor:
        return maps[:, self.channels]


def pruned(conv: Any, xx: Tensor, yx: Tensor, scale: Tensor) -> nn.Module:
    """Drops the input channels that are missed least, in five rounds, and refits the rest."""
    kept = torch.arange(len(xx)).view(-1, 9)
    for count in torch.linspace(1, SHARE, 6)[1:] * len(kept):
        inverse = torch.linalg.inv(xx[kept.flatten()][:, kept.flatten()])
        kernel = (yx[:, kept.flatten()] * scale @ inverse).T.unflatten(0, (-1, 9))
        own = inverse.reshape(len(kept), 9, len(kept), 9).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        cost = (kernel * torch.linalg.solve(own, kernel)).sum((1, 2))
        kept = kept[cost.topk(round(count.item())).indices.sort().values]
    kernel = torch.linalg.solve(xx[kept.flatten()][:, kept.flatten()], yx[:, kept.flatten()].T).T
    weight = kernel.reshape(len(kernel), -1, 3, 3)
    return nn.Sequential(Chosen(kept[:, 0] // 9), _conv(weight, conv, (True, True)))


@torch.no_grad()
def factorise(model: nn.Module, names: list[str], images: list[Tensor], method: Method) -> None:
    layers: dict[str, nn.Module] = {}
    activations = Activations(model, layers, names, batched(images))
    sensitivity = sensitivities(model, names, images[:8])
    for name in names:
        conv, weights = model.get_submodule(name), sensitivity[name]
        scale = (weights + 0.01 * weights.mean()).sqrt()[:, None]
        layers[name] = method(conv, *_moments(conv, activations.of(name)), scale)
    for name, layer in layers.items():
        replace_module(model, model.get_submodule(name), layer)
