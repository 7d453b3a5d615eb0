"""The forms of the last stage. Each starts as near to the pretrained one as a linear fit gets."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from dau_seg import swap
from dau_seg.convert._least_squares import fit_in_turn, fit_layer, start_from_weights
from dau_seg.convert._probes import watching
from dau_seg.ops.internal import AutoDAU, conv_arguments

from .features import pretrained_backbone

CONVS = "0.conv1", "0.conv2", "1.conv1", "1.conv2"
TAPS = 9
SHARE = 4 / TAPS  # of the dense convs' multiply-adds: what four units cost


def _refit_conv(conv: Any, inputs: Tensor, wanted: Tensor) -> None:
    """The ridge regression that the DAU layers get."""
    x = F.unfold(inputs, conv.kernel_size, conv.dilation, conv.padding).transpose(0, 1).flatten(1)
    missing, xx = (wanted - conv.forward(inputs)).transpose(0, 1).flatten(1), x @ x.T
    xx.diagonal().add_(0.2 * (xx.diagonal() + 0.1 * xx.diagonal().mean()))
    conv.weight += torch.linalg.solve(xx, x @ missing.T).T.reshape(conv.weight.shape)


def _with_dilations(stage: nn.Module, dilations: list[int]) -> None:
    for name, dilation in zip(CONVS, dilations, strict=True):
        conv: Any = stage.get_submodule(name)
        conv.dilation = conv.padding = dilation, dilation


def _narrow(stage: Any, dense: nn.Module, maps: Tensor) -> None:
    """Each block keeps the inner channels that add most to its output."""
    power: dict[str, Tensor] = {}
    with watching(dense, CONVS, lambda name, x, _: power.update({name: x.var((0, 2, 3))})):
        dense(maps)
    for index, block in enumerate(stage):
        worth = power[f"{index}.conv2"] * block.conv2.weight.square().sum((0, 2, 3))
        kept = worth.topk(round(SHARE * len(worth))).indices
        for tensor in block.conv1.weight, *block.bn1.parameters(), *block.bn1.buffers():
            tensor.data = tensor.data[kept] if tensor.dim() else tensor.data
        block.conv2.weight.data = block.conv2.weight[:, kept]
    fit_in_turn(
        dense, stage, CONVS, maps, lambda n, *rest: _refit_conv(*rest) if "conv2" in n else None
    )


def _factorise(stage: nn.Module, dense: nn.Module, maps: Tensor) -> None:
    """A 3x1 conv and then a 1x3, from the kernel's largest singular values."""
    for name in CONVS:
        conv: Any = stage.get_submodule(name)
        (filters, channels), step = conv.weight.shape[:2], conv.dilation[0]
        rank = round(SHARE * 3 * filters * channels / (filters + channels))
        u, s, v = torch.linalg.svd(conv.weight.permute(1, 2, 0, 3).reshape(3 * channels, -1), False)
        tall = nn.Conv2d(channels, rank, (3, 1), 1, (step, 0), (step, 1), bias=False)
        flat = nn.Conv2d(rank, filters, (1, 3), 1, (0, step), (1, step), bias=False)
        tall.weight.copy_((u * s.sqrt())[:, :rank].T.reshape(tall.weight.shape))
        flat.weight.copy_((v * s.sqrt()[:, None])[:rank].view(rank, -1, 1, 3).transpose(0, 1))
        stage.set_submodule(name, nn.Sequential(tall, flat))
    fit_in_turn(
        dense, stage, CONVS, maps, lambda _, pair, x, y: _refit_conv(pair[1], pair[0](x), y)
    )


@torch.no_grad()
def build_stage(form: str, counts: list[int], maps: Tensor) -> nn.Module:
    """``counts`` has a dilation or a number of units for each conv."""
    dense = pretrained_backbone().layer4
    stage = deepcopy(dense)

    def fit(name: str, layer: Any, inputs: Tensor, wanted: Tensor) -> None:
        fit_layer(name, layer, dense.get_submodule(name), inputs, wanted)

    if form == "dense":
        _with_dilations(stage, counts)
    elif form == "narrow":
        _narrow(stage, dense, maps)
        _with_dilations(stage, counts)
    elif form == "factorised":
        _factorise(stage, dense, maps)
    elif form in ("exact", "fading", "fading_freely"):
        swap(stage, type="AutoDAU", units="exact")
    else:
        fewer = {name: n for name, n in zip(CONVS, counts, strict=True) if n < TAPS}
        if kept := [name for name in CONVS if name not in fewer]:
            swap(stage, kept, type="AutoDAU", units="exact")
        for name, units in fewer.items():
            conv = dense.get_submodule(name)
            stage.set_submodule(name, AutoDAU(*conv_arguments(conv), units=units).eval())
            start_from_weights(stage.get_submodule(name), conv)
        if form == "fitted":
            fit_in_turn(dense, stage, list(fewer), maps, fit)
    return stage.to(memory_format=torch.channels_last)
