# mypy: disable-error-code="assignment, var-annotated"
"""Triton kernels that read planes at the units' offsets. ``_units.py`` launches them.

A unit's index is its place in ``offset``, which is ``[blocks, C/groups, K, 2]``. A program walks
down a strip (see ``_strip_kernels.py``), so that two outputs share a row's loads. Neighbouring
threads read neighbouring words wherever a unit points. All sums are float32, in a fixed order.
Whatever grows with a tensor's size is indexed in 64 bits.

The loops are ``while`` loops, since some releases of the interpreter cannot range over a tensor.
"""

import triton
import triton.language as tl

from ._strip_kernels import (
    LANES,
    Value,
    as_neighbours,
    as_words,
    find_strip,
    inside,
    read_pixels,
    read_strip,
    readable_rows,
    write_strip,
)

# Triton would compile again whenever one of these became 1 or a multiple of 16.
_SIZES = "height", "width", "words", "out_height", "out_width", "out_words"
_STRIPS = "plane_blocks", "down", "across", "image_step", "plane_step"


@triton.jit
def split_offset(offset: Value, unit: Value, exists: Value) -> tuple:
    """Whole pixels and fractions. One that is not finite reads the centre with NaN fractions."""
    y, x = tl.load(offset + 2 * unit, exists, 0.0), tl.load(offset + 2 * unit + 1, exists, 0.0)
    top, left = tl.floor(y), tl.floor(x)
    zero_or_nan = 0.0 * (y - top + (x - left))
    dy = tl.where(zero_or_nan == 0, tl.minimum(tl.maximum(top, -(2.0**30)), 2.0**30), 0.0)
    dx = tl.where(zero_or_nan == 0, tl.minimum(tl.maximum(left, -(2.0**30)), 2.0**30), 0.0)
    return dy.to(tl.int32), dx.to(tl.int32), y - top + zero_or_nan, x - left + zero_or_nan


@triton.jit
def gaussian_tap(distance: Value, sigma: Value, centre_tap: Value, SLOPE: tl.constexpr) -> Value:
    scaled = distance.to(tl.float32) / sigma
    tap = centre_tap * tl.exp(-0.5 * scaled * scaled)
    if SLOPE:
        tap = tl.where(tap > 0, tap * scaled / sigma, 0.0)
    return tap


@triton.jit(do_not_specialize=[*_SIZES, *_STRIPS])
def sample(
    source: Value,
    offset: Value,
    weight: Value,
    listed: Value,
    counts: Value,
    needed: Value,
    target: Value,
    channels: Value,
    group_channels: Value,
    group_units: Value,
    planes: Value,
    plane_units: Value,
    height: Value,
    words: Value,
    out_height: Value,
    out_width: Value,
    out_words: Value,
    plane_blocks: Value,
    down: Value,
    across: Value,
    image_step: Value,
    plane_step: Value,
    UNITS: tl.constexpr,
    STRIDE_Y: tl.constexpr,
    STRIDE_X: tl.constexpr,
    LAST: tl.constexpr,
    PLANES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Fill each plane of ``target`` with the sum of its ``plane_units`` units' samples.

    Without ``weight`` a plane is one unit's samples. With it, a plane is a filter's output. With
    ``listed``, only the first ``counts`` units in each filter's list are taken.
    """
    if needed is not None:  # noqa: SIM102  (the first test is made while compiling)
        if tl.load(needed) == 0:
            return
    image, first_plane, top, first_word, _ = find_strip(plane_blocks, down, across, PLANES, ROWS)
    thread = tl.arange(0, PLANES * LANES)
    # With a stride, a thread takes a column in each half of the strip, so that loads coalesce.
    plane, lane = first_plane + thread // LANES, thread % LANES
    x = 2 * (first_word + lane) if STRIDE_X == 1 else 2 * first_word + lane
    count = tl.where(plane < planes, plane_units, 0)
    if listed is not None:
        count = tl.load(counts + plane, plane < planes, 0)
    totals = (tl.zeros([PLANES * LANES], tl.float32),) * (2 * ROWS)
    dtype: tl.constexpr = source.dtype.element_ty

    index, most = 0, plane_units if listed is None else tl.max(count)
    while index < most:
        exists, unit = index < count, plane * plane_units + index
        if listed is not None:
            unit = plane * plane_units + tl.load(listed + unit, exists, 0)
        dy, dx, fy, fx = split_offset(offset, unit, exists)
        scale = 1.0 if weight is None else tl.load(weight + unit, exists, 0.0)
        channel = unit // UNITS
        if group_units is not None:
            channel = unit // group_units * group_channels + channel % group_channels

        y, column = top * STRIDE_Y + dy, x * STRIDE_X + dx
        word, is_odd, rows = column >> 1, (column & 1) == 1, tl.where(exists, height, 0)
        limits = readable_rows(column, words, rows, 3 if STRIDE_X == 1 else 2)
        right_limits = readable_rows(column + LANES * STRIDE_X, words, rows, 2)
        first = as_words(source) + (((image * channels + channel) * height + y) * words + word)
        updated, lower = (), (fx, fx)
        for line in tl.static_range(ROWS + 1 if STRIDE_Y == 1 else 2 * ROWS):
            a, b, d = read_pixels(first, is_odd, y, limits, dtype)
            c = b
            if STRIDE_X > 1:
                right = read_pixels(first + LANES * STRIDE_X // 2, is_odd, y, right_limits, dtype)
                c, d = right[0], right[1]
            upper, lower = lower, (a + fx * (b - a), c + fx * (d - c))
            if line > 0 if STRIDE_Y == 1 else line % 2:
                for side in tl.static_range(2):
                    value = upper[side] + fy * (lower[side] - upper[side])
                    updated += (value if weight is None else totals[len(updated)] + scale * value,)
            if STRIDE_Y == 1 or line % 2 == 0:
                first, y = first + words, y + 1
            else:
                first, y = first + (STRIDE_Y - 1) * words, y + (STRIDE_Y - 1)
        totals, index = updated, index + 1

    if STRIDE_X > 1:
        paired = ()
        for row in tl.static_range(ROWS):
            paired += as_neighbours(totals[2 * row], totals[2 * row + 1], PLANES)
        totals = paired
    corner, sizes = (image, first_plane, top, first_word), (planes, out_height, out_width)
    steps = image_step, plane_step, out_words
    write_strip(target, totals, corner, sizes, steps, LAST, PLANES, ROWS)


@triton.jit
def _output_at(place: Value, STRIDE: tl.constexpr) -> Value:
    """The output that lies at an input's place, or -1."""
    return place if STRIDE == 1 else tl.where(place % STRIDE == 0, place // STRIDE, -1)


@triton.jit
def _gradient_lines(
    plane: Value,
    top: Value,
    left: Value,
    rows: Value,
    words: Value,
    STRIDE_Y: tl.constexpr,
    STRIDE_X: tl.constexpr,
    ROWS: tl.constexpr,
) -> tuple:
    """Three values from each of ``ROWS + 1`` rows of a gradient, spread out to the input's size."""
    values = ()
    if STRIDE_Y == 1 and STRIDE_X == 1:
        limits = readable_rows(left, words, rows, 3)
        first = as_words(plane) + (top.to(tl.int64) * words + (left >> 1))
        for line in tl.static_range(ROWS + 1):
            row = read_pixels(first, (left & 1) == 1, top + line, limits, plane.dtype.element_ty)
            values, first = values + row, first + words
    else:
        for line in tl.static_range(ROWS + 1):
            y = _output_at(top + line, STRIDE_Y)
            for column in tl.static_range(3):
                x = _output_at(left + column, STRIDE_X)
                has_value = inside(y, tl.where(inside(x, 2 * words), rows, 0))
                value = tl.load(plane + (y.to(tl.int64) * 2 * words + x), has_value, 0.0)
                values += (value.to(tl.float32),)
    return values


@triton.jit
def _plane_sums(values: Value, PLANES: tl.constexpr) -> Value:
    """For each thread, the sum over its plane's threads."""
    sums = tl.sum(tl.reshape(values, PLANES, LANES), 1, keep_dims=True)
    return tl.reshape(tl.broadcast_to(sums, PLANES, LANES), PLANES * LANES)


@triton.jit(do_not_specialize=[*_SIZES, *_STRIPS])
def spread(
    grad: Value,
    offset: Value,
    weight: Value,
    listed: Value,
    counts: Value,
    needed: Value,
    sides: Value,
    blurred: Value,
    slope_y: Value,
    slope_x: Value,
    target: Value,
    sums: Value,
    channels: Value,
    group_channels: Value,
    readers: Value,
    height: Value,
    width: Value,
    words: Value,
    out_height: Value,
    out_words: Value,
    plane_blocks: Value,
    down: Value,
    across: Value,
    image_step: Value,
    plane_step: Value,
    UNITS: tl.constexpr,
    STRIDE_Y: tl.constexpr,
    STRIDE_X: tl.constexpr,
    LAST: tl.constexpr,
    PLANES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """The adjoint of ``sample``: each channel collects the gradient of its ``readers`` units.

    The same reading gives ``sums[strip, unit]``: the two slopes of that gradient's product with the
    ``blurred`` input and, with ``weight``, the product. The Gaussian gradient takes the slopes from
    the ``slope`` images.
    """
    if needed is not None:  # noqa: SIM102
        if tl.load(needed) == 0:
            return
    image, first_plane, top, first_word, strip = find_strip(
        plane_blocks, down, across, PLANES, ROWS
    )
    corner, sizes = (image, first_plane, top, first_word), (channels, height, width)
    plane_words = height.to(tl.int64) * words
    steps = channels * plane_words, plane_words, words
    if blurred is not None:
        own = read_strip(blurred, corner, sizes, steps, LAST, PLANES, ROWS)
    if slope_y is not None:
        own_y = read_strip(slope_y, corner, sizes, steps, LAST, PLANES, ROWS)
        own_x = read_strip(slope_x, corner, sizes, steps, LAST, PLANES, ROWS)

    thread = tl.arange(0, PLANES * LANES)
    channel, lane = first_plane + thread // LANES, thread % LANES
    count = tl.where(channel < channels, readers, 0)
    if listed is not None:
        count = tl.load(counts + channel, channel < channels, 0)
    side_count = 1 if sides is None else tl.load(sides)
    first_block, in_group = channel // group_channels * (readers // UNITS), channel % group_channels
    zeros = tl.zeros([PLANES * LANES], tl.float32)
    totals = (zeros,) * (2 * ROWS)

    index, most = 0, readers if listed is None else tl.max(count)
    while index < most:
        exists, reader = index < count, index
        if listed is not None:
            reader = tl.load(listed + channel * readers + index, exists, 0)
        block = first_block + reader // UNITS
        unit = (block * group_channels + in_group) * UNITS + reader % UNITS
        dy, dx, fy, fx = split_offset(offset, unit, exists)
        share = (1.0 if weight is None else tl.load(weight + unit, exists, 0.0)) / side_count
        row = unit if weight is None else block
        plane = grad + 2 * (image * image_step + row.to(tl.int64) * plane_step)
        rows = tl.where(exists, out_height, 0)

        side, product, by_y, by_x = 0, zeros, zeros, zeros
        while side < side_count:
            # A whole pixel is also the far end of the pixel before, which gives the other slope.
            above, left = top - dy + side - 1, 2 * (first_word + lane) - dx + side - 1
            gy, gx = fy + side, fx + side
            read = _gradient_lines(plane, above, left, rows, out_words, STRIDE_Y, STRIDE_X, ROWS)
            lines, slopes = (), ()
            for at in tl.static_range(2 * ROWS + 2):
                near = read[at + at // 2 + 1]
                slopes += (read[at + at // 2] - near,)
                lines += (near + gx * slopes[at],)

            upper_slope, lower_slope, updated = zeros, zeros, ()
            for at in tl.static_range(2 * ROWS):
                rise = lines[at] - lines[at + 2]
                value = lines[at + 2] + gy * rise
                updated += (totals[at] + share * value,)
                if blurred is not None and weight is not None:
                    product += own[at] * value
                if slope_y is not None:
                    by_y, by_x = by_y + own_y[at] * value, by_x + own_x[at] * value
                elif blurred is not None:
                    by_y += own[at] * rise
                    upper_slope += own[at] * slopes[at]
                    lower_slope += own[at] * slopes[at + 2]
            by_x += lower_slope + gy * (upper_slope - lower_slope)
            totals, side = updated, side + 1

        if sums is not None:  # a plane's first threads store one sum each
            found = tl.where(lane == 0, _plane_sums(by_y, PLANES), _plane_sums(by_x, PLANES))
            found += 0 * fy  # shows an offset that is not finite in both slopes
            if weight is not None:
                found = tl.where(lane == 2, _plane_sums(product, PLANES), found)
            slots = 2 if weight is None else 3
            slot = sums + (slots * (strip * channels * readers + unit) + lane)
            tl.store(slot, found / side_count, exists & (lane < slots))
        index += 1

    if target is not None:
        write_strip(target, totals, corner, sizes, steps, LAST, PLANES, ROWS)
