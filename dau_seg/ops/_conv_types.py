"""``DAU`` and ``AutoDAU``, the layers that a config or ``swap`` puts in the place of a conv."""

import math
import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import nn

from ..errors import InputError
from ._from_dense import initialise_from_dense, tap_offsets
from ._functional import pair
from ._module import DAUConv2d, blur_gain
from ._placement import MAX_LEARNED_OFFSET, Placement

Units = int | str | Mapping[int | str, int | str]
Size = int | tuple[int, int]
_MAX_STEM_CHANNELS = 4
_PAPERS_UNITS = {9: 2, 25: 4, math.inf: 6}  # for up to so many taps


def units_for(units: Units, kernel_size: Size) -> int | str:
    """Look a kernel up in ``{"3x3": 2, "5x5": 4, "default": 6}``; 3 may stand for "3x3"."""
    height, width = pair("kernel_size", kernel_size)
    if units == "paper":
        return next(count for taps, count in _PAPERS_UNITS.items() if height * width <= taps)
    if not isinstance(units, Mapping):
        return units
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


class DAU(DAUConv2d):
    """What ``conv_cfg=dict(type="DAU")`` builds: a ``DAUConv2d``, or ``nn.Conv2d`` for a 1x1.

    Given ``in_channels`` alone, as ResNet's ``plugins=`` does, it keeps the width and the size.

    Args:
        units: One number, by default 2, or one for each kernel size: ``{"3x3": 2, "default": 6}``.
            ``"paper"`` is 2 up to 3x3, 4 up to 5x5 and 6 above.
            ``"exact"`` is one unit on each tap and no blur, which loads dense weights as they are.
        dense_stem: Keep the convs that read the image (up to 4 channels) dense.
        spread: Scales the area over which the offsets start, which is the replaced kernel's.
        kwargs: ``offset_groups``, ``sigma`` and the other keywords of ``DAUConv2d``.
    """

    _abbr_ = "dau"
    spread = 1.0
    open_settings: dict[str, Any] | None = (
        None  # an AutoDAU's keys, if weights may decide its units
    )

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
            kept = {k: kwargs[k] for k in ("padding_mode", "device", "dtype") if k in kwargs}
            return nn.Conv2d(in_channels, out_channels or in_channels, *geometry, bias, **kept)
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
        units: Units | None = None,
        dense_stem: bool = False,
        spread: float = 1.0,
        **kwargs: Any,
    ) -> None:
        if padding is None:
            padding = "same" if out_channels is None else 0
        geometry = kernel_size, stride, padding, dilation, groups
        count = units_for(2 if units is None else units, kernel_size)
        is_exact = count == "exact"
        if is_exact:
            if kwargs.setdefault("sigma", 0.0) or spread != 1:
                raise InputError("units='exact' has no blur and no spread. Remove those keys.")
            count = math.prod(pair("kernel_size", kernel_size))
        if isinstance(count, str):
            raise InputError(
                f"units is {count!r}. Give a number, 'paper' or 'exact'. For 'auto', use "
                "to_dau or `dau-seg convert`, with images."
            )
        self.is_exact, self.spread = is_exact, spread
        super().__init__(
            in_channels, out_channels or in_channels, *geometry, bias, units=count, **kwargs
        )
        if is_exact and max(Placement.of(self).extent) / 2 > (self.max_offset or math.inf):
            raise InputError("units='exact' puts units beyond max_offset. Raise or remove it.")
        if groups == in_channels > len(self.offset):
            warnings.warn(
                f"offset_groups={self.offset_groups} makes the channels of a depthwise conv share "
                "their offsets, which saves no time. Use type='AutoDAU', or offset_groups=None.",
                stacklevel=1,  # so that it is shown once
            )

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """As ConvModule and mmseg's backbones start their convs, with the blur allowed for."""
        super().reset_parameters()
        nn.init.kaiming_normal_(self.weight, mode="fan_out")
        if self.is_exact:
            self.offset.copy_(tap_offsets(self))
        else:
            self.weight.mul_(blur_gain(self.sigma))
            self.offset.mul_(self.spread)
        if self.bias is not None:
            self.bias.zero_()

    def init_weights(self) -> None:
        """Its presence stops ``ConvModule`` from drawing weights that ignore the blur.

        The constructor has drawn them. Doing so here would undo an ``init_cfg``.
        """

    def adapt_dense(self, state_dict: dict[str, Any], prefix: str) -> bool:
        """Rewrite a dense conv's weights for this layer. Returns whether there were any."""
        weight: Any = state_dict.get(f"{prefix}weight")
        if getattr(weight, "shape", None) != (*self.weight.shape[:2], *self.kernel_size):
            return False
        layer = deepcopy(self).to_empty(device=weight.device)
        initialise_from_dense(layer, weight)
        state_dict |= {prefix + n: p.detach() for n, p in layer.named_parameters() if n != "bias"}
        self.is_pretrained = True
        return True

    def _before_loading(self, state_dict: dict[str, Any], prefix: str, *unused: Any) -> None:
        if (
            self.open_settings is not None
            and state_dict.get(f"{prefix}weight", self.weight).dim() == 4
        ):
            raise InputError(
                f"{prefix}weight: is dense, and the layer has {self.units} units. Give it "
                f"units='exact' to copy the weights, or units={self.units} to fit them."
            )
        if self.adapt_dense(state_dict, prefix) and not self.is_exact:
            text = (
                "Dense weights were fitted to a DAU layer's few units, without images. Fine-tune."
            )
            warnings.warn(text, stacklevel=1)
        super()._before_loading(state_dict, prefix)


def default_units(in_channels: int, groups: int, kernel_size: Size) -> int:
    taps = math.prod(pair("kernel_size", kernel_size))
    if is_stem(in_channels, groups):  # a few samples of so few channels would lose the image
        return taps
    return min(taps, 4) if taps <= 9 else 6


class AutoDAU(DAU):
    """What ``conv_cfg=dict(type="AutoDAU")`` builds: shared offsets, a learned range, no blur.

    The dilation and the padding set only the output's size. In a depthwise conv each channel has
    its own offsets. It takes ``DAU``'s keys, and needs none.

    Without ``units`` it has 4 for a 3x3 and 6 above. Where ``swap`` or ``dau-seg train`` has dense
    weights to carry over, it gets one on each tap instead.
    """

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
        units: Units | None = None,
        **kwargs: Any,
    ) -> None:
        sizes = zip(pair("kernel_size", kernel_size), pair("dilation", dilation), strict=True)
        taps_reach = max((side - 1) * step / 2 for side, step in sizes)
        limit = kwargs.get("max_offset") or max(MAX_LEARNED_OFFSET, taps_reach + 1)
        if units is None:
            units = default_units(in_channels, groups, kernel_size)
            self.open_settings = None if kwargs.get("sigma") or taps_reach > limit else dict(kwargs)
        elif units_for(units, kernel_size) == "exact":
            kwargs["max_offset"] = limit
        sets = None if groups == in_channels > 1 else 1
        settings: Any = dict(offset_groups=sets, reach="learned", sigma=0.0) | kwargs
        geometry = kernel_size, stride, padding, dilation, groups
        super().__init__(in_channels, out_channels, *geometry, bias, units=units, **settings)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        # As large as the dense conv's: before a batch norm, larger weights only learn more slowly.
        self.weight.normal_(0, (2 / (self.out_channels * math.prod(self.kernel_size))) ** 0.5)


CONV_TYPES = {"DAU": DAU, "AutoDAU": AutoDAU, "DAUConv2d": DAU}
