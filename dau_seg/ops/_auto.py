"""``AutoDAU``, the conv type that has nothing to set."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import some
from ._conv_type import DAU, Size, Units, is_stem, units_for
from ._functional import pair
from ._reach import MAX_LEARNED_OFFSET

_ON_TAPS_COST = (
    "That changes no output, but a unit on every tap is slower than the dense conv. For a faster "
    "network, use model.dau_swap='auto' with `dau-seg train`, or `dau-seg convert`."
)
_LEAST_SHARING = 32  # filters to a set of offsets, below which sampling outweighs the multiply


def _is_slower(layer: Any) -> bool:
    is_depthwise = layer.groups == layer.in_channels > 1
    few_share = layer.out_channels < _LEAST_SHARING * len(layer.offset) and not is_depthwise
    return few_share or layer.units >= math.prod(layer.kernel_size)


def describe_slower(layers: Mapping[str, nn.Module]) -> str:
    """A sentence on the DAU layers whose kind costs more than a dense conv, if there are any."""
    if not (names := [name for name, layer in layers.items() if _is_slower(layer)]):
        return ""
    return (
        f"Expect {some(names, 3)} to be slower than the dense conv, for a unit on every tap or for "
        "offsets that few filters share. model.dau_swap='auto' swaps only where that saves time."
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

    def match_units(self, weight: Tensor | None) -> bool:
        """Take a unit for each tap, if that is what ``weight`` has. Returns whether it changed."""
        taps, channels = math.prod(self.kernel_size), self.weight.shape[:2]
        is_dense = getattr(weight, "shape", None) == (*channels, *self.kernel_size)
        has_more = getattr(weight, "shape", None) == (*channels, taps) and taps != self.units
        if self.is_exact or not self._may_move_to_taps or not (is_dense or has_more):
            return False
        self.units, self.is_exact, self.max_offset = taps, True, self._limit_on_taps
        for name, parameter in self.named_parameters(recurse=False):
            if name != "bias":  # in place, since an optimiser may hold them already
                shape = *parameter.shape[:2], taps, *parameter.shape[3:]
                parameter.data, parameter.grad = parameter.new_empty(shape), None
        self.reset_parameters()
        return True

    def _before_loading(self, state_dict: dict[str, Any], prefix: str, *unused: Any) -> None:
        weight: Any = state_dict.get(f"{prefix}weight")
        if self.match_units(weight) and weight.dim() == 4:
            warnings.warn(f"AutoDAU starts from the dense taps. {_ON_TAPS_COST}", stacklevel=1)
        super()._before_loading(state_dict, prefix)


def match_units(model: nn.Module, state: Mapping[str, Tensor], *, to_train: bool = False) -> None:
    """Give the AutoDAU layers the shapes in which they will load ``state``.

    Args:
        to_train: Also mark those that it has weights for as pretrained.
    """
    for name, layer in model.named_modules():
        if isinstance(layer, AutoDAU):
            layer.match_units(weight := state.get(f"{name}.weight"))
            if to_train and getattr(weight, "shape", ())[:2] == layer.weight.shape[:2]:
                layer.is_pretrained = True
