"""``DAUConv2d``, a stand-in for ``nn.Conv2d``."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ._functional import check_settings, pair, run
from ._geometry import blur_taps


def blur_gain(sigma: float) -> float:
    """The factor that restores the scale of white noise after the blur and the interpolation."""
    taps = blur_taps(sigma)
    neighbours = sum(a * b for a, b in pairwise(taps))
    # The variance along one axis, averaged over the fraction, is the deviation along both.
    return 1 / (2 / 3 * sum(tap * tap for tap in taps) + 1 / 3 * neighbours)


class DAUConv2d(nn.Module):
    """A convolution whose filters are a few Gaussian units at learned sub-pixel offsets.

    The output has the size and alignment of ``nn.Conv2d`` with the same arguments.
    ``kernel_size`` and ``dilation`` also set how far the offsets are spread at first.
    Give the offsets their own learning rate: see :func:`parameter_groups`.

    Args:
        units: Units for each pair of input and output channels.
        sigma: The blur's standard deviation in pixels; 0 for none.
        max_offset: Offsets are read as if clamped to this many pixels along each axis.
        offset_grad, backend: See :func:`dau_conv2d`.

    Attributes:
        weight: ``[out_channels, in_channels/groups, units]``.
        offset: ``[out_channels, in_channels/groups, units, 2]``, as (dy, dx) from the centre
            of the replaced kernel.
        bias: ``[out_channels]`` or None.

    Example:
        >>> layer = DAUConv2d(16, 32, 3, stride=2, padding=1, units=2)
        >>> layer(torch.randn(4, 16, 20, 31)).shape
        torch.Size([4, 32, 10, 16])
    """

    # Wrappers such as MMCV's ConvModule copy these from their conv.
    transposed = False
    output_padding = (0, 0)
    padding_mode = "zeros"

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, int],
        stride: int | tuple[int, int] = 1,
        padding: int | tuple[int, int] | str = 0,
        dilation: int | tuple[int, int] = 1,
        groups: int = 1,
        bias: bool = True,
        *,
        units: int = 2,
        sigma: float = 0.5,
        max_offset: float | None = None,
        offset_grad: str = "exact",
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_settings(sigma, offset_grad, backend)
        if not isinstance(units, int) or units < 1:
            raise ValueError(f"units must be a positive integer, got {units!r}")
        if groups < 1 or in_channels % groups or out_channels % groups:
            raise ValueError(
                f"groups must divide in_channels ({in_channels}) and out_channels "
                f"({out_channels}), got {groups}"
            )
        if max_offset is not None and not max_offset > 0:
            raise ValueError(f"max_offset must be positive or None, got {max_offset!r}")
        self.in_channels, self.out_channels, self.groups = in_channels, out_channels, groups
        self.kernel_size = pair("kernel_size", kernel_size)
        self.stride = pair("stride", stride)
        self.dilation = pair("dilation", dilation)
        if padding == "same" and self.stride != (1, 1):
            raise ValueError("padding='same' needs stride 1: give the padding in pixels")
        if isinstance(padding, str) and padding not in ("same", "valid"):
            raise ValueError(f"padding must be 'same', 'valid' or pixels, got {padding!r}")
        self.padding = padding if isinstance(padding, str) else pair("padding", padding, 0)
        self.units, self.sigma, self.max_offset = units, sigma, max_offset
        self.offset_grad, self.backend = offset_grad, backend

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype))

        self.weight = parameter(out_channels, in_channels // groups, units)
        self.offset = parameter(out_channels, in_channels // groups, units, 2)
        self.bias: nn.Parameter | None
        self.register_parameter("bias", parameter(out_channels) if bias else None)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights as ``nn.Conv2d`` does, the blur allowed for, and offsets over its kernel."""
        inputs = max(1, self.weight.shape[1])
        bound = blur_gain(self.sigma) / math.sqrt(inputs * self.units)
        self.weight.uniform_(-bound, bound)
        if self.bias is not None:
            bound = 1 / math.sqrt(inputs * math.prod(self.kernel_size))
            self.bias.uniform_(-bound, bound)
        for axis, extent in enumerate(self._extent()):
            reach = min(extent / 2, self.max_offset or math.inf)
            self.offset[..., axis].uniform_(-reach, reach)

    def _extent(self) -> tuple[int, int]:
        """The distance between the replaced kernel's first and last taps."""
        (height, width), (step_y, step_x) = self.kernel_size, self.dilation
        return (height - 1) * step_y, (width - 1) * step_x

    def _margins(self) -> list[tuple[int, int]]:
        """The zeros that ``nn.Conv2d`` would put before and after each axis."""
        if isinstance(self.padding, str):
            totals = self._extent() if self.padding == "same" else (0, 0)
            return [(total // 2, total - total // 2) for total in totals]
        return [(pixels, pixels) for pixels in self.padding]

    def _size_change(self) -> tuple[int, int]:
        rows, columns = (sum(m) - e for m, e in zip(self._margins(), self._extent(), strict=True))
        return rows, columns

    def _sampling_offset(self) -> Tensor:
        """The offsets as the operator takes them: clamped, and from pixel stride * (y, x)."""
        offset: Tensor = self.offset
        if self.max_offset is not None:
            offset = _Clamp.apply(offset, self.max_offset)
        dy, dx = (e / 2 - m[0] for m, e in zip(self._margins(), self._extent(), strict=True))
        if dy or dx:
            offset = offset.to(torch.promote_types(offset.dtype, torch.float32))
            offset = torch.stack([offset[..., 0] + dy, offset[..., 1] + dx], -1)
        return offset

    def forward(self, input: Tensor) -> Tensor:
        if input.dim() == 3:
            return self.forward(input.unsqueeze(0)).squeeze(0)
        rows, columns = self._size_change()
        checkable = input.dim() == 4 and not torch.jit.is_tracing()
        if checkable and (input.shape[2] + rows < 1 or input.shape[3] + columns < 1):
            raise ValueError(
                f"input of size {list(input.shape[2:])} is smaller than the kernel of {self}: "
                "add padding"
            )
        offset, geometry = self._sampling_offset(), ((rows, columns), self.stride, self.groups)
        return run(
            input,
            self.weight,
            offset,
            self.bias,
            *geometry,
            self.sigma,
            self.offset_grad,
            self.backend,
        )

    def extra_repr(self) -> str:
        shown = [str(self.in_channels), str(self.out_channels)]
        defaults = dict(padding=(0, 0), dilation=(1, 1), groups=1, max_offset=None)
        defaults |= dict(offset_grad="exact", backend="auto")
        for name in ("kernel_size", "stride", "units", "sigma", *defaults):
            if getattr(self, name) != defaults.get(name):
                shown.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(shown + ["bias=False"] * (self.bias is None))


class _Clamp(torch.autograd.Function):
    """``clamp``, except that an offset beyond the limit still gets a gradient that leads back."""

    @staticmethod
    def forward(ctx: Any, offset: Tensor, limit: float) -> Tensor:
        clamped = torch.where(offset.isfinite(), offset.clamp(-limit, limit), offset)
        ctx.save_for_backward(offset - clamped)
        return clamped

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (excess,) = ctx.saved_tensors
        return torch.where(grad * excess < 0, 0, grad), None


def dau_layers(model: nn.Module) -> dict[str, DAUConv2d]:
    """The model's DAU layers by name."""
    return {name: m for name, m in model.named_modules() if isinstance(m, DAUConv2d)}
