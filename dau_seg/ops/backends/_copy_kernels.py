# mypy: disable-error-code="assignment"
"""The Triton kernel that moves whole images. ``_planes.py`` launches it."""

import triton
import triton.language as tl

from ._sampling_kernels import gaussian_tap
from ._strip_kernels import Value, inside

CHANNELS, ROWS, COLUMNS = tl.constexpr(64), tl.constexpr(2), tl.constexpr(32)
_SIZES = "height", "width", "source_steps", "target_steps", "down", "across", "radius"


@triton.jit
def _place(
    image: Value, channel: Value, y: Value, x: Value, sizes: tl.tuple, LAST: tl.constexpr
) -> Value:
    """An element's index in a batch of either memory format."""
    channels, height, width = sizes
    if LAST:
        index = ((image * height + y) * width + x) * channels + channel
    else:
        index = ((image * channels + channel) * height + y) * width + x
    return index


@triton.jit(do_not_specialize=_SIZES)
def blur_axis(
    source: Value,
    target: Value,
    needed: Value,
    channels: Value,
    height: Value,
    width: Value,
    source_steps: Value,
    target_steps: Value,
    down: Value,
    across: Value,
    sigma: Value,
    centre_tap: Value,
    radius: Value,
    AXIS: tl.constexpr,
    SLOPE: tl.constexpr,
    ADD: tl.constexpr,
    SOURCE_LAST: tl.constexpr,
    TARGET_LAST: tl.constexpr,
    SOURCE_STEP: tl.constexpr,
    TARGET_STEP: tl.constexpr,
) -> None:
    """Copy images between memory formats, and filter them along ``AXIS`` unless that is None.

    Either side's rows may be padded beyond ``width``, and the target's padding gets zeros. A row
    has ``steps * STEP`` pixels, which tells Triton where it may move two at a time.
    """
    if needed is not None:  # noqa: SIM102  (the first test is made while compiling)
        if tl.load(needed) == 0:
            return
    blocks, tile = tl.cdiv(channels, CHANNELS), tl.arange(0, ROWS * COLUMNS)[None, :]
    channel = tl.program_id(0) % blocks * CHANNELS + tl.arange(0, CHANNELS)[:, None]
    rest = tl.program_id(0) // blocks
    x, y = rest % across * COLUMNS + tile % COLUMNS, rest // across % down * ROWS + tile // COLUMNS
    image, exists = (rest // across // down).to(tl.int64), (channel < channels) & (y < height)
    sizes = channels, height, source_steps * SOURCE_STEP

    if AXIS is None:
        place = source + _place(image, channel, y, x, sizes, SOURCE_LAST)
        value = tl.load(place, exists & (x < sizes[2]), 0.0)
    else:
        value, distance = tl.zeros([CHANNELS, ROWS * COLUMNS], tl.float32), -radius
        while distance <= radius:
            other_y, other_x = (y, x + distance) if AXIS else (y + distance, x)
            place = source + _place(image, channel, other_y, other_x, sizes, SOURCE_LAST)
            is_read = (
                exists & inside(other_y, height) & inside(other_x, width if AXIS else sizes[2])
            )
            read = tl.load(place, is_read, 0.0).to(tl.float32)
            value += gaussian_tap(distance, sigma, centre_tap, SLOPE) * read
            distance += 1
        value = tl.where(x < width, value, 0.0)
    sizes = channels, height, target_steps * TARGET_STEP
    place = target + _place(image, channel, y, x, sizes, TARGET_LAST)
    if ADD:
        value = value.to(tl.float32) + tl.load(place, exists & (x < sizes[2])).to(tl.float32)
    tl.store(place, value, exists & (x < sizes[2]))
