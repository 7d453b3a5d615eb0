"""A classifier's ResNet with its last strides removed, as in section 4.3 of the paper."""

from typing import Any

import torch
from mmseg.models import ResNet
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..errors import InputError
from ..ops import DAUConv2d

_LANES = 16


def _in_default_format(conv: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...] | None:
    if inputs and inputs[0].is_cpu and torch.is_grad_enabled():
        return inputs[0].contiguous(), *inputs[1:]
    return None


def guard_narrow_convs(model: nn.Module) -> None:
    for conv in model.modules():
        if (
            not isinstance(conv, nn.Conv2d)
            or _in_default_format in conv._forward_pre_hooks.values()
        ):
            continue
        is_narrow = conv.in_channels // conv.groups < _LANES
        if is_narrow and conv.kernel_size == (1, 1) and conv.stride != (1, 1):
            conv.register_forward_pre_hook(_in_default_format)


@MODELS.register_module()
class DilatedResNet(ResNet):
    """Every conv behind a removed stride reaches twice as far, by dilation or by its offsets.

    It so computes the classifier's features, at more places. mmseg's own ``dilations`` leave the
    second conv of a basic block as it is.

    Args:
        output_stride: 32, 16 or 8.
        kwargs: As in ``ResNet``.
    """

    def __init__(self, depth: int, output_stride: int = 8, **kwargs: Any) -> None:
        if output_stride not in (8, 16, 32):
            raise InputError(f"output_stride is {output_stride!r}. Give 8, 16 or 32.")
        super().__init__(depth, **kwargs)
        factor = 1
        for name in self.res_layers[output_stride.bit_length() - 2 :]:
            for conv in getattr(self, name).modules():
                if not isinstance(conv, nn.Conv2d | DAUConv2d):
                    continue
                is_strided, conv.stride = conv.stride != (1, 1), (1, 1)
                if conv.kernel_size != (1, 1):
                    conv.dilation = conv.padding = factor, factor
                    factor *= 1 + is_strided
                if isinstance(conv, DAUConv2d):
                    conv.reset_parameters()  # its offsets start from the dilation
        guard_narrow_convs(self)
