"""``dau_conv2d`` and the checks on its arguments."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._autograd import convolve
from ._library import Settings
from .backends import BACKENDS

HALF_DTYPES = (torch.float16, torch.bfloat16)
_AUTOCAST_DTYPES = (torch.float32, *HALF_DTYPES)
_DTYPES = (torch.float64, *_AUTOCAST_DTYPES)
OFFSET_MARK = "_is_dau_offset"  # on a parameter of no layer, for optimisers to know it by


def pair(name: str, value: int | Sequence[int], minimum: int = 1) -> tuple[int, int]:
    values = tuple(value) if isinstance(value, Sequence) else (value, value)
    if len(values) != 2 or not all(hasattr(v, "__index__") and v >= minimum for v in values):
        raise ValueError(f"{name} must be one or two integers of at least {minimum}, got {value!r}")
    return int(values[0]), int(values[1])


def check_settings(sigma: float, offset_grad: str, backend: str) -> None:
    if not isinstance(sigma, int | float) or not 0 <= sigma < math.inf:
        raise ValueError(f"sigma must be a finite number of at least 0, got {sigma!r}")
    if offset_grad not in ("exact", "gaussian"):
        raise ValueError(f"offset_grad must be 'exact' or 'gaussian', got {offset_grad!r}")
    if offset_grad == "gaussian" and sigma == 0:
        raise ValueError("offset_grad='gaussian' needs a blur: raise sigma, or use 'exact'")
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")


def _check_tensors(
    input: Tensor, weight: Tensor, offset: Tensor, bias: Tensor | None, groups: int
) -> None:
    tensors = {"input": input, "weight": weight, "offset": offset}
    if bias is not None:
        tensors["bias"] = bias
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(tensor).__name__}")
        if (dtype := tensor.dtype) not in _DTYPES:
            raise TypeError(f"{name} must be a floating-point tensor, got {dtype}")
        if dtype != input.dtype and not (dtype == torch.float32 and input.dtype in HALF_DTYPES):
            raise TypeError(f"{name} is {dtype} but input is {input.dtype}: convert one")
        if tensor.device != input.device:
            raise ValueError(f"{name} is on {tensor.device} but input is on {input.device}")
    image, units, offsets = input.shape, weight.shape, offset.shape
    if len(image) != 4:
        raise ValueError(f"input must be [N, C, H, W], got {list(image)}")
    if len(units) != 3:
        raise ValueError(f"weight must be [F, C/groups, K], got {list(units)}")
    filters, channels, count = units
    if not isinstance(groups, int) or groups < 1 or filters % groups:
        raise ValueError(f"groups must be a divisor of weight's {filters} filters, got {groups!r}")
    if channels * groups != image[1]:
        raise ValueError(
            f"weight {list(units)} with groups={groups} expects {channels * groups} channels, "
            f"but input has {image[1]}"
        )
    rows = offsets[0] if offsets else 0
    divides = rows == filters or (0 < rows < filters and filters % rows == 0)
    if offsets != (rows, channels, count, 2) or not divides:
        raise ValueError(
            f"offset must be [G, {channels}, {count}, 2] with G a divisor of the {filters} "
            f"filters, got {list(offsets)}"
        )
    if bias is not None and bias.shape != (filters,):
        raise ValueError(f"bias must be [{filters}], got {list(bias.shape)}")


def run(
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None,
    size_change: tuple[int, int],
    stride: tuple[int, int],
    groups: int,
    sigma: float,
    offset_grad: str,
    backend: str,
    reach: float = 0.0,
    two_sided: bool = False,
) -> Tensor:
    """Run the op. The output's size is ``ceil((input size + size_change) / stride)``."""
    check_settings(sigma, offset_grad, backend)
    if isinstance(input, Tensor) and input.dtype in _AUTOCAST_DTYPES:
        device = input.device.type
        if device != "meta" and torch.is_autocast_enabled(device):
            # The parameters keep their precision: bfloat16 cannot hold a sub-pixel offset.
            input = input.to(torch.get_autocast_dtype(device))
    if not torch.jit.is_tracing():  # a trace would warn about every comparison of sizes
        _check_tensors(input, weight, offset, bias, groups)
    gaussian = offset_grad == "gaussian"
    settings = Settings(
        size_change, stride, groups, float(sigma), gaussian, backend, float(reach), two_sided
    )
    return convolve(input, weight, offset, bias, settings)


torch.fx.wrap("run")  # its checks cannot be traced


def dau_conv2d(
    input: Tensor,
    weight: Tensor,
    offset: Tensor,
    bias: Tensor | None = None,
    *,
    sigma: float = 0.5,
    stride: int | tuple[int, int] = 1,
    groups: int = 1,
    offset_grad: str = "exact",
    backend: str = "auto",
) -> Tensor:
    """Convolve with displaced aggregation units (Tabernik et al., CVPR 2018).

    With ``B`` the input blurred channel by channel, and zero outside the image::

        out[n, f, y, x] = bias[f] + sum over c, k of
            weight[f, c, k] * bilinear(B[n, c], stride * (y, x) + offset[f // (F / G), c, k])

    Args:
        input: ``[N, C, H, W]``. If it is float16 or bfloat16, the others may be float32.
        weight: ``[F, C/groups, K]``, for ``K`` units.
        offset: ``[G, C/groups, K, 2]``, as (dy, dx) in input pixels, of any size. Positive reads
            below and to the right. ``G = F`` is the paper's layer. With a smaller divisor of
            ``F``, filters share their offsets, and the layer becomes a matrix multiply.
        bias: ``[F]``.
        sigma: The blur's standard deviation in pixels; 0 for none.
        stride: One integer, or one for each of y and x.
        groups: As in ``conv2d``.
        offset_grad: ``"exact"`` is the formula's derivative. ``"gaussian"`` is the paper's
            smoother one: the input filtered with the Gaussian's derivative, read at the offset.
        backend: ``"auto"`` follows the rule in docs/cuda.md. ``"native"`` (C++, CUDA or Triton),
            ``"triton"``, ``"frequency"`` and ``"portable"`` (plain torch) force a choice.

    Returns:
        ``[N, F, ceil(H/stride), ceil(W/stride)]``, of the input's dtype.

    Example:
        >>> image = torch.arange(4.0).view(1, 1, 1, 4)
        >>> half_a_pixel_right = torch.tensor([0.0, 0.5]).view(1, 1, 1, 2)
        >>> dau_conv2d(image, torch.ones(1, 1, 1), half_a_pixel_right, sigma=0).flatten()
        tensor([0.5000, 1.5000, 2.5000, 1.5000])
    """
    steps = pair("stride", stride)
    if isinstance(offset, torch.nn.Parameter) and not torch.compiler.is_compiling():
        setattr(offset, OFFSET_MARK, True)
    return run(input, weight, offset, bias, (0, 0), steps, groups, sigma, offset_grad, backend)
