"""``DAU`` and ``AutoDAU``, the layers that a config or ``swap`` puts in the place of a conv."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, brief
from ._from_dense import start_from_weights, tap_offsets
from ._functional import pair
from ._module import DAUConv2d, blur_gain
from ._placement import MAX_LEARNED_OFFSET, Placement
from ._tracking import holder_of

Units = int | str | Mapping[int | str, int | str]
Size = int | tuple[int, int]
_MAX_STEM_CHANNELS = 4
ON_TAPS_COST = (
    "That changes no output, but is slower than the dense conv. For a faster network, give "
    "units=4, or let 'auto' choose the layers."
)
_LEAST_SHARING = 32  # filters to a set of offsets, below which sampling outweighs the multiply


def units_for(units: Units, kernel_size: Size) -> int | str:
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


class DAU(DAUConv2d):
    """What ``conv_cfg=dict(type="DAU")`` builds: a ``DAUConv2d``, or ``nn.Conv2d`` for a 1x1.

    Given ``in_channels`` alone, as ResNet's ``plugins=`` does, it keeps the width and the size.

    Args:
        units: One number, or one for each kernel size: ``{"3x3": 2, "5x5": 4, "default": 6}``.
            ``"exact"`` is one unit on each tap and no blur, which loads dense weights as they are.
        dense_stem: Keep the convs that read the image (up to 4 channels) dense.
        spread: Scales the area over which the offsets start, which is the replaced kernel's.
        kwargs: ``offset_groups``, ``sigma`` and the other keywords of ``DAUConv2d``.
    """

    _abbr_ = "dau"
    spread = 1.0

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
        units: Units = 2,
        dense_stem: bool = False,
        spread: float = 1.0,
        **kwargs: Any,
    ) -> None:
        if padding is None:
            padding = "same" if out_channels is None else 0
        geometry = kernel_size, stride, padding, dilation, groups
        count = units_for(units, kernel_size)
        is_exact = count == "exact"
        if is_exact:
            if kwargs.setdefault("sigma", 0.0) or spread != 1:
                raise InputError("units='exact' has no blur and no spread. Remove those keys.")
            count = math.prod(pair("kernel_size", kernel_size))
        if isinstance(count, str):
            raise InputError(
                f"units is {count!r}. Give a number or 'exact'; `dau-seg convert` can choose "
                "the numbers, and writes a config with them."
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
        """Rewrite a dense conv's weights, if the layer is exact. Returns whether any are left."""
        weight = state_dict.get(f"{prefix}weight")
        is_dense = getattr(weight, "shape", None) == (*self.weight.shape[:2], *self.kernel_size)
        if is_dense and self.is_exact:
            state_dict[f"{prefix}weight"] = state_dict[f"{prefix}weight"].flatten(2)
            if self.reach == "learned":
                state_dict[f"{prefix}offset_gain"] = torch.zeros_like(self.offset_gain)
            state_dict[f"{prefix}offset"] = (
                tap_offsets(self)
                .to(state_dict[f"{prefix}weight"].device, self.offset.dtype)
                .expand_as(self.offset)
                .contiguous()
            )
        return is_dense and not self.is_exact

    def _before_loading(self, state_dict: dict[str, Any], prefix: str, *unused: Any) -> None:
        # mmengine would only log this, and go on with random weights.
        if self.adapt_dense(state_dict, prefix):
            raise InputError(
                f"{prefix}weight: is dense, and the layer has {self.units} units. Set "
                "units='exact', train with `dau-seg train`, or run `dau-seg convert` first."
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # As the last hook, so that it sees the weights as any others leave them.
        with self._register_load_state_dict_pre_hook(self._before_loading):
            super()._load_from_state_dict(state_dict, prefix, *args)


def _is_slower(layer: Any) -> bool:
    is_depthwise = layer.groups == layer.in_channels > 1
    few_share = layer.out_channels < _LEAST_SHARING * len(layer.offset) and not is_depthwise
    return few_share or layer.units >= math.prod(layer.kernel_size)


def describe_slower(layers: Mapping[str, nn.Module]) -> str:
    """A sentence on the DAU layers whose kind costs more than a dense conv, if there are any."""
    if not (names := [name for name, layer in layers.items() if _is_slower(layer)]):
        return ""
    return (
        f"Expect {brief(names, 3)} to be slower than the dense conv, for a unit on every tap or "
        "for offsets that few filters share. model.dau_swap='auto' swaps only where that pays."
    )


def default_units(in_channels: int, groups: int, kernel_size: Size) -> int:
    taps = math.prod(pair("kernel_size", kernel_size))
    if is_stem(in_channels, groups):  # a few samples of so few channels would lose the image
        return taps
    return min(taps, 4) if taps <= 9 else 6


class AutoDAU(DAU):
    """What ``conv_cfg=dict(type="AutoDAU")`` builds: shared offsets, a learned reach, no blur.

    The dilation and the padding set only the output's size. In a depthwise conv each channel has
    its own offsets. It takes ``DAU``'s keys, and needs none.

    Unless ``units`` is given, loading a dense conv's weights puts a unit on each of its taps.
    Otherwise they are fitted to those units.
    """

    is_pretrained = False  # its offsets then get a lower rate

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
        self._limit_on_taps = kwargs.get("max_offset") or max(MAX_LEARNED_OFFSET, taps_reach + 1)
        self._may_move_to_taps = (
            units is None and not kwargs.get("sigma") and taps_reach <= self._limit_on_taps
        )
        if units is None:
            units = default_units(in_channels, groups, kernel_size)
        elif units_for(units, kernel_size) == "exact":
            kwargs["max_offset"] = self._limit_on_taps
        sets = None if groups == in_channels > 1 else 1
        settings: Any = dict(offset_groups=sets, reach="learned", sigma=0.0) | kwargs
        geometry = kernel_size, stride, padding, dilation, groups
        super().__init__(in_channels, out_channels, *geometry, bias, units=units, **settings)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        # As large as the dense conv's: before a batch norm, larger weights only learn more slowly.
        self.weight.normal_(0, (2 / (self.out_channels * math.prod(self.kernel_size))) ** 0.5)

    def needs_more_units(self, weight: Tensor | None) -> bool:
        """Whether ``weight`` has one for each tap, and the layer may follow it."""
        taps, channels = math.prod(self.kernel_size), self.weight.shape[:2]
        is_dense = getattr(weight, "shape", None) == (*channels, *self.kernel_size)
        has_more = getattr(weight, "shape", None) == (*channels, taps) and taps != self.units
        return self._may_move_to_taps and not self.is_exact and (is_dense or has_more)

    def move_to_taps(self) -> None:
        taps = math.prod(self.kernel_size)
        self.units, self.is_exact, self.max_offset = taps, True, self._limit_on_taps
        for name, parameter in self.named_parameters(recurse=False):
            if name != "bias":  # in place, since an optimiser may hold them already
                shape = *parameter.shape[:2], taps, *parameter.shape[3:]
                parameter.data, parameter.grad = parameter.new_empty(shape), None
        self.reset_parameters()

    def _before_loading(self, state_dict: dict[str, Any], prefix: str, *unused: Any) -> None:
        weight: Any = state_dict.get(f"{prefix}weight")
        if self.needs_more_units(weight):
            if holder := holder_of(self):
                raise InputError(
                    f"{prefix}weight: needs a unit on each tap, but {holder} already relies on the "
                    f"layer's {self.units} units. Load it first, or build with units='exact'."
                )
            self.move_to_taps()
            if weight.dim() == 4:
                warnings.warn(f"AutoDAU starts from the dense taps. {ON_TAPS_COST}", stacklevel=1)
        if self.adapt_dense(state_dict, prefix):
            text = "Dense weights were fitted to AutoDAU's few units, without images. Fine-tune."
            warnings.warn(text, stacklevel=1)
            start_from_weights(self, weight)
            names = [name for name, _ in self.named_parameters(recurse=False) if name != "bias"]
            state_dict |= {prefix + name: self.get_parameter(name).detach() for name in names}


def match_units(model: nn.Module, state: Mapping[str, Tensor], *, to_train: bool = False) -> None:
    """Give the AutoDAU layers the shapes in which they will load ``state``.

    Args:
        to_train: Also mark those that it has weights for as pretrained.
    """
    for name, layer in model.named_modules():
        if isinstance(layer, AutoDAU):
            if layer.needs_more_units(weight := state.get(f"{name}.weight")):
                layer.move_to_taps()
            if to_train and getattr(weight, "shape", ())[:2] == layer.weight.shape[:2]:
                layer.is_pretrained = True
