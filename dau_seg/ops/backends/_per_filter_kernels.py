# mypy: disable-error-code="assignment"
"""The Triton kernels that only a layer with offsets for each filter needs."""

import triton
import triton.language as tl

from ._sampling_kernels import split_offset
from ._strip_kernels import Value, inside


@triton.jit(do_not_specialize=["reach"])
def list_far_units(
    offset: Value,
    listed: Value,
    counts: Value,
    reach: Value,
    length: Value,
    owner_step: Value,
    other_step: Value,
    UNITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """For each filter or each channel, which of its ``length`` units are not within ``reach``."""
    owner, start, count = tl.program_id(0).to(tl.int64), 0, 0
    while start < length:
        index = start + tl.arange(0, BLOCK)
        unit = (owner * owner_step + index // UNITS * other_step) * UNITS + index % UNITS
        y = tl.load(offset + 2 * unit, index < length, 0.0)
        x = tl.load(offset + 2 * unit + 1, index < length, 0.0)
        is_far = tl.where((tl.abs(y) < reach) & (tl.abs(x) < reach), 0.0, 1.0)  # NaN too
        place = count + tl.cumsum(is_far).to(tl.int32) - 1
        tl.store(listed + (owner * length + place), index, is_far == 1)
        start, count = start + BLOCK, count + tl.sum(is_far).to(tl.int32)
    tl.store(counts + owner, count)


@triton.jit
def _corners(plane: Value, y: Value, x: Value, exists: Value, height: Value, width: Value) -> tuple:
    start = plane + (y.to(tl.int64) * width + x)
    upper, lower = exists & inside(y, height), exists & inside(y + 1, height)
    left, right = inside(x, width), inside(x + 1, width)
    return (
        tl.load(start, upper & left, 0.0).to(tl.float32),
        tl.load(start + 1, upper & right, 0.0).to(tl.float32),
        tl.load(start + width, lower & left, 0.0).to(tl.float32),
        tl.load(start + width + 1, lower & right, 0.0).to(tl.float32),
    )


@triton.jit
def interpolate(a: Value, b: Value, c: Value, d: Value, fy: Value, fx: Value) -> tuple:
    """The value between four corners in reading order, and its slopes along y and x."""
    upper, lower = a + fx * (b - a), c + fx * (d - c)
    return upper + fy * (lower - upper), lower - upper, b - a + fy * (d - c - (b - a))


@triton.jit(do_not_specialize=["batch", "height", "width", "out_height", "out_width"])
def correlate(
    source: Value,
    grad: Value,
    offset: Value,
    listed: Value,
    counts: Value,
    sides: Value,
    sums: Value,
    batch: Value,
    channels: Value,
    group_channels: Value,
    readers: Value,
    turns: Value,
    filters: Value,
    height: Value,
    width: Value,
    out_height: Value,
    out_width: Value,
    UNITS: tl.constexpr,
    STRIDE_Y: tl.constexpr,
    STRIDE_X: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """For each unit, the two slopes of its samples' product with ``grad``, and that product.

    A channel's ``turns`` programs share its ``readers`` units, or at the listed ones.
    """
    channel, turn, pixels = tl.program_id(0), tl.program_id(1), out_height * out_width
    count = readers if listed is None else tl.load(counts + channel)
    side_count = 1 if sides is None else tl.load(sides)
    while turn < count:
        reader = turn if listed is None else tl.load(listed + channel * readers + turn)
        own_filter = channel // group_channels * (readers // UNITS) + reader // UNITS
        unit = (own_filter * group_channels + channel % group_channels) * UNITS + reader % UNITS
        dy, dx, fy, fx = split_offset(offset, unit, unit >= 0)
        side, product, by_y, by_x = 0, 0.0, 0.0, 0.0
        while side < side_count:
            a = tl.zeros([BLOCK], tl.float32)
            b, c, d, blocks, index = a, a, a, tl.cdiv(pixels, BLOCK), 0
            while index < batch * blocks:
                image = tl.cast(index // blocks, tl.int64)
                pixel = index % blocks * BLOCK + tl.arange(0, BLOCK)
                y, x = pixel // out_width * STRIDE_Y + dy, pixel % out_width * STRIDE_X + dx
                plane = source + (image * channels + channel) * height * width
                read = _corners(plane, y - side, x - side, pixel < pixels, height, width)
                own = grad + ((image * filters + own_filter) * pixels + pixel)
                own = tl.load(own, pixel < pixels, 0.0).to(tl.float32)
                a, b = a + own * read[0], b + own * read[1]
                c, d, index = c + own * read[2], d + own * read[3], index + 1
            found = interpolate(tl.sum(a), tl.sum(b), tl.sum(c), tl.sum(d), fy + side, fx + side)
            product, by_y, by_x = product + found[0], by_y + found[1], by_x + found[2]
            side += 1
        slot = sums + 3 * unit.to(tl.int64)
        tl.store(slot, by_y / side_count)
        tl.store(slot + 1, by_x / side_count)
        tl.store(slot + 2, product / side_count)
        turn += turns
