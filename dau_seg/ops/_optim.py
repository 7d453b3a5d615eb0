"""Optimiser settings for offsets."""

from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from ._module import dau_layers

SGD_OFFSET_LR_MULT = 500.0


def offset_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters behind the model's offsets by name, parametrized or pruned ones too."""
    found: dict[str, nn.Parameter] = {}
    for name, layer in dau_layers(model).items():
        if parametrize.is_parametrized(layer, "offset"):
            owner = layer.get_submodule("parametrizations.offset")
            found |= owner.named_parameters(f"{name}.parametrizations.offset".lstrip("."), False)
        else:
            own = layer.named_parameters(name, recurse=False)
            found |= {key: p for key, p in own if key.rpartition(".")[2].startswith("offset")}
    return found


def parameter_groups(
    model: nn.Module, lr: float, *, offset_lr_mult: float = SGD_OFFSET_LR_MULT
) -> list[dict[str, Any]]:
    """Split a model's parameters so that DAU offsets get their own rate and no weight decay.

    Offsets are measured in pixels and their gradients are small, so at the weights' rate they
    stay where they began. Decay would pull them to the centre.

    Args:
        model: Any module.
        lr: The learning rate of everything but the offsets.
        offset_lr_mult: The offsets' rate over ``lr``. The default suits SGD. Adam's rate is a
            step in pixels, for which about 10 is enough.

    Example:
        >>> import torch
        >>> from dau_seg.ops import DAUConv2d
        >>> groups = parameter_groups(DAUConv2d(8, 8, 3), lr=0.01)
        >>> optimizer = torch.optim.SGD(groups, momentum=0.9, weight_decay=5e-4)
        >>> [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups]
        [(0.01, 0.0005), (5.0, 0.0)]
    """
    is_offset = set(map(id, offset_parameters(model).values()))
    offsets = [p for p in model.parameters() if id(p) in is_offset]
    others = [p for p in model.parameters() if id(p) not in is_offset]
    return [
        {"params": others, "lr": lr},
        {"params": offsets, "lr": lr * offset_lr_mult, "weight_decay": 0.0},
    ]
