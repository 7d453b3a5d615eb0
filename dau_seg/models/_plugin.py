"""DAU as an MMCV conv layer."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from mmengine.analysis.complexity_analysis import _DEFAULT_SUPPORTED_FLOP_OPS
from mmengine.registry import MODELS
from torch import nn

from ..errors import InputError
from ..ops import DAUConv2d
from ..ops._functional import pair
from ..ops._module import blur_gain

Units = int | Mapping[int | str, int]
Size = int | tuple[int, int]

_MAX_STEM_CHANNELS = 4


def units_for(units: Units, kernel_size: Size) -> int:
    """Look a kernel up in ``{"3x3": 2, "5x5": 4, "default": 6}``; 3 may stand for "3x3"."""
    if not isinstance(units, Mapping):
        return units
    height, width = pair("kernel_size", kernel_size)
    square: tuple[int | str, ...] = (str(height), height) if height == width else ()
    for key in (f"{height}x{width}", *square, "default"):
        if key in units:
            return units[key]
    raise InputError(
        f"units={dict(units)} has nothing for a {height}x{width} kernel. "
        f"Add '{height}x{width}' or 'default'."
    )


def is_stem(in_channels: int, groups: int) -> bool:
    return in_channels <= _MAX_STEM_CHANNELS and groups == 1


@MODELS.register_module()
class DAU(DAUConv2d):
    """What ``conv_cfg=dict(type="DAU")`` builds: a ``DAUConv2d``, or ``nn.Conv2d`` for a 1x1.

    Given ``in_channels`` alone, as ResNet's ``plugins=`` does, it keeps the width and the size.

    Args:
        units: One number, or one for each kernel size: ``{"3x3": 2, "5x5": 4, "default": 6}``.
        dense_stem: Keep the convs that read the image (up to 4 channels) dense.
        spread: Scales the area over which the offsets start, which is the replaced kernel's.
        kwargs: ``sigma``, ``max_offset``, ``offset_grad`` and ``backend`` of ``DAUConv2d``.
    """

    _abbr_ = "dau"

    def __new__(
        cls,
        in_channels: int = 0,
        out_channels: int | None = None,
        kernel_size: Size = 3,
        stride: Size = 1,
        padding: Size | str | None = None,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        *,
        dense_stem: bool = False,
        **kwargs: Any,
    ) -> Any:
        if pair("kernel_size", kernel_size) == (1, 1) or (
            dense_stem and is_stem(in_channels, groups)
        ):
            geometry = kernel_size, stride, padding or 0, dilation, groups
            return nn.Conv2d(in_channels, out_channels or in_channels, *geometry, bias)
        return super().__new__(cls)

    def __init__(
        self,
        in_channels: int,
        out_channels: int | None = None,
        kernel_size: Size = 3,
        stride: Size = 1,
        padding: Size | str | None = None,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        *,
        units: Units = 2,
        dense_stem: bool = False,
        spread: float = 1.0,
        **kwargs: Any,
    ) -> None:
        if padding is None:
            padding = "same" if out_channels is None else 0
        geometry = kernel_size, stride, padding, dilation, groups
        count = units_for(units, kernel_size)
        super().__init__(
            in_channels, out_channels or in_channels, *geometry, bias, units=count, **kwargs
        )
        with torch.no_grad():
            # As ConvModule and mmseg's backbones start their convs, with the blur allowed for.
            nn.init.kaiming_normal_(self.weight, mode="fan_out").mul_(blur_gain(self.sigma))
            self.offset.mul_(spread)
            if self.bias is not None:
                self.bias.zero_()

    def init_weights(self) -> None:
        """Its presence stops ``ConvModule`` from drawing weights that ignore the blur.

        The constructor has drawn them. Doing so here would undo an ``init_cfg``.
        """


def _multiply_adds(inputs: list[Any], outputs: list[Any]) -> int:
    """Four taps a unit, as mmengine counts a dense conv's taps. The blur is left out."""
    _, channels, units = inputs[1].type().sizes()
    return math.prod(outputs[0].type().sizes()) * channels * units * 4


# mmengine's counter takes no registrations. This adds our operator and alters no other.
_DEFAULT_SUPPORTED_FLOP_OPS.setdefault("dau_seg::conv2d", _multiply_adds)
