"""``DAUConv2d``, a stand-in for ``nn.Conv2d``."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NoReturn
from weakref import WeakSet

import torch
from torch import Tensor, fx, nn

from ..errors import InputError
from ._functional import HALF_DTYPES, check_settings, pair, run
from ._library import Settings, call_for
from ._placement import (
    MAX_LEARNED_OFFSET,
    PADDING_MODES,
    REACHES,
    Placement,
    extend,
    scaled_offset,
    shifted_offset,
    start_within_a_pixel,
)
from ._standard_ops import for_onnx
from ._stored_settings import SETTINGS_KEY, check_stored_settings, pack_settings, unpack_settings
from .backends import blur_taps, choose

live_layers: WeakSet[Any] = WeakSet()  # so that an optimiser can tell offsets from other parameters


def _is_in_onnx_export() -> bool:
    is_traced = torch.jit.is_tracing() or torch.compiler.is_compiling()
    return is_traced and not torch.compiler.is_dynamo_compiling() and torch.onnx.is_in_onnx_export()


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
        padding_mode: As in ``nn.Conv2d``. It extends the image as far as the kernel, or
            ``max_offset``, and the blur reach. A unit that moves further reads zeros there.
        offset_groups: How many sets of offsets the filters share. None is the paper's layer, with
            a set for each filter; 1 is the fastest.
        units: Units for each pair of input and output channels.
        sigma: The blur's standard deviation in pixels; 0 for none.
        max_offset: Offsets are read as if clamped to this many pixels along each axis.
        reach: ``"learned"`` starts the units within a pixel, whatever the dilation, and learns how
            far they reach, up to ``max_offset`` or else 32 pixels. See docs/layer.md.
        offset_grad, backend: See :func:`dau_conv2d`.

    Attributes:
        weight: ``[out_channels, in_channels/groups, units]``.
        offset: ``[offset_groups or out_channels, in_channels/groups, units, 2]``, as (dy, dx)
            from the centre of the replaced kernel. It stays float32 in a 16-bit layer.
        offset_gain: With ``reach="learned"``, ``[*offset.shape[:3], 1]``. A unit then lies at
            ``offset * exp(offset_gain)``.
        bias: ``[out_channels]`` or None.

    Example:
        >>> layer = DAUConv2d(16, 32, 3, stride=2, padding=1, units=2)
        >>> layer(torch.randn(4, 16, 20, 31)).shape
        torch.Size([4, 32, 10, 16])
    """

    # Wrappers such as MMCV's ConvModule copy these from their conv.
    transposed = False
    output_padding = (0, 0)
    is_exact = False  # the units start on the taps of the kernel
    is_pretrained = False  # a learned reach then gets a lower learning rate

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
        padding_mode: str = "zeros",
        *,
        units: int = 2,
        offset_groups: int | None = None,
        sigma: float = 0.5,
        max_offset: float | None = None,
        reach: str = "fixed",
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
        if offset_groups is not None and not (
            type(offset_groups) is int and offset_groups > 0 and out_channels % offset_groups == 0
        ):
            raise ValueError(
                f"offset_groups must be None or a divisor of out_channels ({out_channels}), got "
                f"{offset_groups!r}"
            )
        if padding_mode not in PADDING_MODES:
            raise ValueError(f"padding_mode must be one of {PADDING_MODES}, got {padding_mode!r}")
        if reach not in REACHES:
            raise ValueError(f"reach must be one of {REACHES}, got {reach!r}")
        if reach == "learned" and max_offset is None:
            max_offset = MAX_LEARNED_OFFSET
        self.padding_mode, self.offset_groups, self.reach = padding_mode, offset_groups, reach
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

        def parameter(*shape: int, dtype: torch.dtype | None = dtype) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype))

        self.weight = parameter(out_channels, in_channels // groups, units)
        sets = offset_groups or out_channels, in_channels // groups, units
        wide = torch.promote_types(self.weight.dtype, torch.float32)
        self.offset = parameter(*sets, 2, dtype=wide)
        if reach == "learned":
            self.offset_gain = parameter(*sets, 1, dtype=wide)
        self.bias: nn.Parameter | None
        self.register_parameter("bias", parameter(out_channels) if bias else None)
        self.register_buffer(SETTINGS_KEY, pack_settings(self))
        self.reset_parameters()
        live_layers.add(self)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights as ``nn.Conv2d`` does, the blur allowed for, and offsets over its kernel."""
        inputs = max(1, self.weight.shape[1])
        bound = blur_gain(self.sigma) / math.sqrt(inputs * self.units)
        self.weight.uniform_(-bound, bound)
        if self.bias is not None:
            bound = 1 / math.sqrt(inputs * math.prod(self.kernel_size))
            self.bias.uniform_(-bound, bound)
        if self.reach == "learned":
            start_within_a_pixel(self.offset)
            self.offset_gain.zero_()
            return
        for axis, extent in enumerate(Placement.of(self).extent):
            reach = min(extent / 2, self.max_offset or math.inf)
            self.offset[..., axis].uniform_(-reach, reach)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Offsets stay in float32: in 16 bits, a step is less than the gap between two values."""
        offsets = offset_tensors(self).values()
        kept = {id(tensor) for offset in offsets for tensor in (offset, offset.grad)}

        def convert(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if id(tensor) in kept and result.dtype in HALF_DTYPES and result.dtype != tensor.dtype:
                return tensor.to(result.device, torch.float32)
            return result

        return super()._apply(convert, *args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # fx keeps only torch's own modules whole, and passes that fold batch norms rely on that.
        if args and isinstance(args[0], fx.Proxy):
            tracer: Any = args[0].tracer
            return tracer.create_proxy("call_module", tracer.path_of_module(self), args, kwargs)
        return super().__call__(*args, **kwargs)

    def forward(self, input: Tensor) -> Tensor:
        if _is_in_onnx_export():
            return for_onnx(self)(input)
        return self._conv_forward(input, self.weight, self.bias)

    def _conv_forward(
        self, input: Tensor, weight: Tensor, bias: Tensor | None, offset: Tensor | None = None
    ) -> Tensor:
        """Under ``nn.Conv2d``'s name, by which MMCV folds a batch norm into the weights."""
        return _convolve(
            input,
            weight,
            scaled_offset(self) if offset is None else offset,
            bias,
            kernel=tuple(Placement.of(self)),
            padding_mode=self.padding_mode,
            stride=self.stride,
            groups=self.groups,
            max_offset=self.max_offset,
            sigma=self.sigma,
            offset_grad=self.offset_grad,
            backend=self.backend,
            # On a whole pixel both slopes often lead down, so one alone would trap a unit on a tap.
            two_sided=self.is_exact,
        )

    def explain_backend(
        self,
        input_shape: Sequence[int],
        device: torch.device | str = "cuda",
        dtype: torch.dtype = torch.float32,
    ) -> str:
        """Which backend takes an input ``[N, C, H, W]``, and why those before it do not.

        Example:
            >>> print(DAUConv2d(8, 8, 3).explain_backend((2, 8, 9, 9), "cpu", torch.float64))
            portable
            not C++: it has no kernels for float64
        """
        input, placement = torch.empty(input_shape, dtype=dtype, device="meta"), Placement.of(self)
        input, placement = _padded(input, placement, self.padding_mode, self.max_offset, self.sigma)
        offset = shifted_offset(scaled_offset(self), self.max_offset, placement).detach()
        settings = Settings(
            placement.size_change,
            self.stride,
            self.groups,
            self.sigma,
            gaussian=False,
            backend=self.backend,
        )
        call = call_for(input, self.weight, offset, settings)
        call = call._replace(device=torch.device(device))
        return str(choose(self.backend, call, self.weight.detach().clone(), offset))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + SETTINGS_KEY] = pack_settings(self)  # they may have been changed

    def _before_loading(self, state_dict: dict[str, Any], prefix: str, *unused: Any) -> None:
        """It raises, since mmengine would only log another shape, and keep the random weights."""
        weight = state_dict.get(prefix + "weight", self.weight)
        if weight.dim() == 3 and weight.shape[2] != self.units:
            raise InputError(
                f"{prefix}weight: has {weight.shape[2]} units, and the layer {self.units}. Build "
                "it with that many, or use dau_seg.load_swapped(model, state_dict)."
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # As the last hook, so that it sees the weights as any others leave them.
        with self._register_load_state_dict_pre_hook(self._before_loading):
            super()._load_from_state_dict(state_dict, prefix, *args)
        (missing_keys, unexpected_keys), key = args[2:4], prefix + SETTINGS_KEY
        if key in missing_keys:  # older state dicts lack it
            missing_keys.remove(key)
        if (
            self.reach == "learned"
            and prefix + "offset" in state_dict
            and prefix + "offset_gain" not in state_dict
        ):
            self.offset_gain.data.zero_()  # the offsets are those of a fixed reach
        elif self.reach == "fixed" and prefix + "offset_gain" in unexpected_keys:
            raise InputError(
                f"{prefix}offset_gain: these offsets were trained with a gain, and are wrong "
                "without it. Build the layer with reach='learned', or as AutoDAU."
            )
        if key in state_dict:
            check_stored_settings(self, scaled_offset(self), state_dict[key], prefix)
            stored = unpack_settings(state_dict[key], prefix)
            self.is_pretrained = stored.get("is_pretrained", self.is_pretrained)
        self.register_buffer(SETTINGS_KEY, pack_settings(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        live_layers.add(self)

    def __prepare_scriptable__(self) -> NoReturn:
        raise NotImplementedError(
            "torch.jit.script does not support DAUConv2d. Use torch.jit.trace, torch.export or "
            "torch.compile."
        )

    def extra_repr(self) -> str:
        shown = [str(self.in_channels), str(self.out_channels)]
        defaults = dict(padding=(0, 0), dilation=(1, 1), groups=1, padding_mode="zeros")
        defaults |= dict(offset_groups=None, max_offset=None, reach="fixed")
        defaults |= dict(offset_grad="exact", backend="auto")
        for name in ("kernel_size", "stride", "units", "sigma", *defaults):
            if getattr(self, name) != defaults.get(name):
                shown.append(f"{name}={getattr(self, name)!r}")
        return ", ".join([*shown, "bias=False"] if self.bias is None else shown)


def offset_tensors(layer: DAUConv2d) -> dict[str, nn.Parameter]:
    """The parameters behind a layer's offsets, parametrized or pruned ones too."""
    return {
        name: parameter
        for name, parameter in layer.named_parameters()
        if name.startswith(("offset", "parametrizations.offset"))
        if name.count(".") in (0, 2)  # not those of a parametrization's own module
    }


def _padded(
    input: Tensor, placement: Placement, mode: str, max_offset: float | None, sigma: float
) -> tuple[Tensor, Placement]:
    if mode == "zeros":
        return input, placement
    beyond = max(0, (max_offset or 0) - min(placement.extent) / 2)
    return extend(input, placement, math.ceil(beyond) + len(blur_taps(sigma)) // 2, mode)


def _convolve(
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None,
    kernel: tuple[Any, ...],
    padding_mode: str,
    stride: tuple[int, int],
    groups: int,
    max_offset: float | None,
    sigma: float,
    offset_grad: str,
    backend: str,
    two_sided: bool = False,
) -> Tensor:
    is_single, placement = input.dim() == 3, Placement(*kernel)
    input = input.unsqueeze(0) if is_single else input
    rows, columns = placement.size_change
    checkable = input.dim() == 4 and not torch.jit.is_tracing()
    if checkable and (input.shape[2] + rows < 1 or input.shape[3] + columns < 1):
        raise ValueError(
            f"input of size {list(input.shape[2:])} is smaller than the kernel, which spans "
            f"{[side + 1 for side in placement.extent]}: add padding"
        )
    input, placement = _padded(input, placement, padding_mode, max_offset, sigma)
    reach = max_offset + max(map(abs, placement.centre)) if max_offset else 0
    output = run(
        input,
        weight,
        shifted_offset(offset, max_offset, placement),
        bias,
        size_change=placement.size_change,
        stride=stride,
        groups=groups,
        sigma=sigma,
        offset_grad=offset_grad,
        backend=backend,
        reach=reach if reach < math.inf else 0,
        two_sided=two_sided,
    )
    return output.squeeze(0) if is_single else output


fx.wrap("_convolve")  # its checks cannot be traced


def dau_layers(model: nn.Module) -> dict[str, DAUConv2d]:
    """The model's DAU layers by name."""
    return {name: m for name, m in model.named_modules() if isinstance(m, DAUConv2d)}


@torch.no_grad()
def fold_batch_norm(conv: Any, norm: Any) -> Any:
    """Into a dense conv or a DAU layer, in place."""
    factor = (norm.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
    bias = ((0 if conv.bias is None else conv.bias) - norm.running_mean) * factor
    conv.weight.mul_(factor.view(-1, *[1] * (conv.weight.dim() - 1)))
    conv.bias = nn.Parameter(bias + (norm.bias if norm.affine else 0))
    return conv
