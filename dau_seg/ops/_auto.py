"""``AutoDAU``, the conv type that has nothing to set."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._drop_in import DAU, Size, Units, is_stem, units_for
from ._functional import pair
from ._reach import MAX_LEARNED_OFFSET

ON_TAPS_COST = (
    "That changes no output, but a unit on every tap costs a little more than the dense conv. "
    "For less, swap only the parts that start untrained, or set units=4 and let `dau-seg train` "
    "fit the weights, which loses some accuracy."
)


def _default_units(in_channels: int, groups: int, taps: int) -> int:
    if is_stem(in_channels, groups):  # a few samples of so few channels would lose the image
        return taps
    return min(taps, 4) if taps <= 9 else 6


class AutoDAU(DAU):
    """What ``conv_cfg=dict(type="AutoDAU")`` builds: shared offsets, a learned reach, no blur.

    The dilation and the padding set only the output's size. In a depthwise conv each channel has
    its own offsets. It takes ``DAU``'s keys, and needs none.

    Unless ``units`` is given, loading a dense conv's weights puts a unit on each of its taps.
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
        self._limit_on_taps = kwargs.get("max_offset") or max(MAX_LEARNED_OFFSET, taps_reach + 1)
        self._may_move_to_taps = (
            units is None and not kwargs.get("sigma") and taps_reach <= self._limit_on_taps
        )
        if units is None:
            units = _default_units(in_channels, groups, math.prod(pair("kernel_size", kernel_size)))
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

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        weight: Any = state_dict.get(f"{prefix}weight")
        # Our commands have a hook here, and have matched the units before anything copied them.
        if not self._load_state_dict_pre_hooks and self.match_units(weight) and weight.dim() == 4:
            warnings.warn(f"AutoDAU starts from the dense taps. {ON_TAPS_COST}", stacklevel=1)
        super()._load_from_state_dict(state_dict, prefix, *args)


def match_units(model: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Give the AutoDAU layers the shapes in which they will load ``state``."""
    for name, layer in model.named_modules():
        if isinstance(layer, AutoDAU):
            layer.match_units(state.get(f"{name}.weight"))
