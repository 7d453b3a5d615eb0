# mypy: disable-error-code="assignment"
"""Triton kernels that read planes at the units' offsets. ``_triton.py`` launches them.

A unit's index is its place in ``offset``, which is ``[blocks, C/groups, K, 2]``. A program takes a
few planes, and in each a strip of 32 columns. It walks down the strip, so that two outputs share a
row's loads. Neighbouring threads read neighbouring pixels wherever a unit points. All sums are
float32, in a fixed order. Whatever grows with a tensor's size is indexed in 64 bits.

The loops are ``while`` loops, since some releases of the interpreter cannot range over a tensor.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Value: TypeAlias = tl.tensor

COLUMNS = tl.constexpr(32)

# Triton would compile again whenever one of these became a multiple of 16.
_IMAGE_SIZES = "height", "width", "out_height", "out_width"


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


@triton.jit
def _strip(
    planes: Value, height: Value, width: Value, PLANES: tl.constexpr, ROWS: tl.constexpr
) -> tuple:
    """This program's image, planes, first row and columns, and the strip's number in the batch."""
    across, down = tl.cdiv(width, COLUMNS), tl.cdiv(height, ROWS)
    strip, rest = tl.program_id(0) % (across * down), tl.program_id(0) // (across * down)
    image = (rest // tl.cdiv(planes, PLANES)).to(tl.int64)
    plane = rest % tl.cdiv(planes, PLANES) * PLANES + tl.arange(0, PLANES)[:, None]
    x = strip % across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return image, plane, strip // across * ROWS, x, image * across * down + strip


@triton.jit
def _place(
    image: Value, plane: Value, pixel: Value, planes: Value, pixels: Value, LAST: tl.constexpr
) -> Value:
    """An element's index in a batch of either memory format."""
    if LAST:
        index = (image * pixels + pixel) * planes + plane
    else:
        index = (image * planes + plane) * pixels + pixel
    return index


@triton.jit
def _inside(place: Value, size: Value) -> Value:
    return place.to(tl.uint32) < size.to(tl.uint32)


@triton.jit
def _along_row(left: Value, has_row: Value, has_left: Value, has_right: Value, fx: Value) -> Value:
    first = tl.load(left, has_row & has_left, 0.0).to(tl.float32)
    second = tl.load(left + 1, has_row & has_right, 0.0).to(tl.float32)
    return first + fx * (second - first)


@triton.jit(do_not_specialize=[*_IMAGE_SIZES, "image_stride", "row_stride"])
def sample(
    source: Value,
    offset: Value,
    weight: Value,
    listed: Value,
    counts: Value,
    target: Value,
    channels: Value,
    group_channels: Value,
    group_units: Value,
    rows: Value,
    row_units: Value,
    height: Value,
    width: Value,
    out_height: Value,
    out_width: Value,
    image_stride: Value,
    row_stride: Value,
    UNITS: tl.constexpr,
    STRIDE_Y: tl.constexpr,
    STRIDE_X: tl.constexpr,
    TARGET_LAST: tl.constexpr,
    PLANES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Fill each plane of ``target`` with the sum of its ``row_units`` units' samples.

    Without ``weight`` a plane is one unit's samples. With it, a plane is a filter's output. With
    ``listed``, only the first ``counts`` units in each filter's list are taken.
    """
    image, row, top, x, _ = _strip(rows, out_height, out_width, PLANES, ROWS)
    count = tl.where(row < rows, row_units, 0)
    if listed is not None:
        count = tl.load(counts + row, row < rows, 0)
    totals = (tl.zeros([PLANES, COLUMNS], tl.float32),) * ROWS

    index, most = 0, row_units if listed is None else tl.max(count)
    while index < most:
        exists, unit = index < count, row * row_units + index
        if listed is not None:
            unit = row * row_units + tl.load(listed + unit, exists, 0).to(tl.int32)
        dy, dx, fy, fx = split_offset(offset, unit, exists)
        scale = 1.0 if weight is None else tl.load(weight + unit, exists, 0.0)
        channel = unit // UNITS
        if group_units is not None:
            channel = unit // group_units * group_channels + channel % group_channels

        y, column = top * STRIDE_Y + dy, x * STRIDE_X + dx
        left = source + (((image * channels + channel) * height + y) * width + column)
        has_left, has_right = exists & _inside(column, width), exists & _inside(column + 1, width)
        lower, updated = _along_row(left, _inside(y, height), has_left, has_right, fx), ()
        for step in tl.static_range(ROWS):
            upper = lower
            if STRIDE_Y > 1 and step > 0:
                left, y = left + (STRIDE_Y - 1) * width, y + STRIDE_Y - 1
                upper = _along_row(left, _inside(y, height), has_left, has_right, fx)
            left, y = left + width, y + 1
            lower = _along_row(left, _inside(y, height), has_left, has_right, fx)
            value = upper + fy * (lower - upper)
            updated += (value if weight is None else totals[step] + scale * value,)
        totals, index = updated, index + 1

    pixel = top.to(tl.int64) * out_width + x
    if TARGET_LAST:
        place, next_row = target + (image * image_stride + pixel * rows + row), out_width * rows
    else:
        place = target + (image * image_stride + row.to(tl.int64) * row_stride + pixel)
        next_row = out_width
    for step in tl.static_range(ROWS):
        tl.store(place, totals[step], (row < rows) & (x < out_width) & (top + step < out_height))
        place += next_row


@triton.jit
def _output_at(place: Value, size: Value, STRIDE: tl.constexpr) -> tuple:
    """The output that lies at an input's place, and whether there is one."""
    return place // STRIDE, (place % STRIDE == 0) & _inside(place // STRIDE, size)


@triton.jit(do_not_specialize=[*_IMAGE_SIZES, "image_stride", "row_stride"])
def spread(
    grad: Value,
    offset: Value,
    weight: Value,
    listed: Value,
    counts: Value,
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
    out_height: Value,
    out_width: Value,
    image_stride: Value,
    row_stride: Value,
    UNITS: tl.constexpr,
    STRIDE_Y: tl.constexpr,
    STRIDE_X: tl.constexpr,
    LAST: tl.constexpr,
    PLANES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """The adjoint of ``sample``: each channel collects the gradient of its ``readers`` units.

    The same reading gives ``sums[strip, unit]``: that gradient's product with the ``blurred``
    input, and the product's two slopes. The Gaussian gradient takes those from ``slope`` images.
    """
    image, channel, top, x, strip = _strip(channels, height, width, PLANES, ROWS)
    pixel, pixels = top.to(tl.int64) * width + x, height.to(tl.int64) * width
    place = _place(image, channel, pixel, channels, pixels, LAST)
    next_row = width.to(tl.int64) * channels if LAST else width.to(tl.int64)
    has_column = (channel < channels) & (x < width)
    own, own_y, own_x = (), (), ()
    for step in tl.static_range(ROWS):
        at, has_pixel = place + step * next_row, has_column & (top + step < height)
        if blurred is not None:
            own += (tl.load(blurred + at, has_pixel, 0.0).to(tl.float32),)
        if slope_y is not None:
            own_y += (tl.load(slope_y + at, has_pixel, 0.0).to(tl.float32),)
            own_x += (tl.load(slope_x + at, has_pixel, 0.0).to(tl.float32),)

    count = tl.where(channel < channels, readers, 0)
    if listed is not None:
        count = tl.load(counts + channel, channel < channels, 0)
    side_count = 1 if sides is None else tl.load(sides)
    first_block, in_group = channel // group_channels * (readers // UNITS), channel % group_channels
    zeros = tl.zeros([PLANES, COLUMNS], tl.float32)
    totals = (zeros,) * ROWS

    index, most = 0, readers if listed is None else tl.max(count)
    while index < most:
        exists, reader = index < count, index
        if listed is not None:
            reader = tl.load(listed + channel * readers + index, exists, 0).to(tl.int32)
        block = first_block + reader // UNITS
        unit = (block * group_channels + in_group) * UNITS + reader % UNITS
        dy, dx, fy, fx = split_offset(offset, unit, exists)
        scale = 1.0 if weight is None else tl.load(weight + unit, exists, 0.0)
        row = unit if weight is None else block
        plane = grad + (image * image_stride + row.to(tl.int64) * row_stride)

        side, product, by_y, by_x = 0, zeros, zeros, zeros
        while side < side_count:
            far, has_far = _output_at(x - dx - 1, out_width, STRIDE_X)
            near, has_near = _output_at(x - dx, out_width, STRIDE_X)
            lower, lower_slope, updated = zeros, zeros, ()
            for step in tl.static_range(-1, ROWS):
                y, has_row = _output_at(top + step - dy, out_height, STRIDE_Y)
                line = plane + y.to(tl.int64) * out_width
                first = tl.load(line + far, exists & has_row & has_far, 0.0).to(tl.float32)
                second = tl.load(line + near, exists & has_row & has_near, 0.0).to(tl.float32)
                upper, upper_slope, lower_slope = lower, lower_slope, first - second
                lower = second + fx * lower_slope
                if step >= 0:
                    value = lower + fy * (upper - lower)
                    updated += (totals[step] + scale / side_count * value,)
                    if blurred is not None and weight is not None:
                        product += own[step] * value
                    if slope_y is not None:
                        by_y, by_x = by_y + own_y[step] * value, by_x + own_x[step] * value
                    elif blurred is not None:
                        by_y += own[step] * (upper - lower)
                        by_x += own[step] * (lower_slope + fy * (upper_slope - lower_slope))
            # A whole pixel is also the far end of the pixel before, which gives the other slope.
            totals, side, dy, dx, fy, fx = updated, side + 1, dy - 1, dx - 1, fy + 1, fx + 1

        if sums is not None:
            slot = sums + 3 * (strip * channels * readers + unit)
            if weight is not None:
                tl.store(slot, tl.sum(product, 1, keep_dims=True) / side_count, exists)
            # 0 * fy shows an offset that is not finite in both slopes.
            tl.store(slot + 1, tl.sum(by_y, 1, keep_dims=True) / side_count + 0 * fy, exists)
            tl.store(slot + 2, tl.sum(by_x, 1, keep_dims=True) / side_count + 0 * fy, exists)
        index += 1

    if target is not None:
        for step in tl.static_range(ROWS):
            at = place + step * next_row
            tl.store(target + at, totals[step], has_column & (top + step < height))


@triton.jit
def _corners(plane: Value, y: Value, x: Value, exists: Value, height: Value, width: Value) -> tuple:
    start = plane + (y.to(tl.int64) * width + x)
    upper, lower = exists & _inside(y, height), exists & _inside(y + 1, height)
    left, right = _inside(x, width), _inside(x + 1, width)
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


@triton.jit(do_not_specialize=[*_IMAGE_SIZES, "batch"])
def correlate(
    source: Value,
    grad: Value,
    offset: Value,
    chosen: Value,
    sides: Value,
    sums: Value,
    batch: Value,
    channels: Value,
    group_channels: Value,
    group_units: Value,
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
    """One unit of a per-filter layer: its samples' product with ``grad``, and the two slopes."""
    unit = tl.program_id(0)
    if chosen is not None:  # noqa: SIM102  (the first test is made while compiling)
        if tl.load(chosen + unit) == 0:
            return
    dy, dx, fy, fx = split_offset(offset, unit, unit >= 0)
    channel = unit // group_units * group_channels + unit // UNITS % group_channels
    own_filter, pixels = unit // UNITS // group_channels, out_height * out_width
    side, side_count = 0, 1 if sides is None else tl.load(sides)
    product, by_y, by_x = 0.0, 0.0, 0.0
    while side < side_count:
        a = tl.zeros([BLOCK], tl.float32)
        b, c, d, blocks, index = a, a, a, tl.cdiv(pixels, BLOCK), 0
        while index < batch * blocks:
            image = tl.cast(index // blocks, tl.int64)
            pixel = index % blocks * BLOCK + tl.arange(0, BLOCK)
            y, x = pixel // out_width * STRIDE_Y + dy, pixel % out_width * STRIDE_X + dx
            plane, exists = source + (image * channels + channel) * height * width, pixel < pixels
            read = _corners(plane, y - side, x - side, exists, height, width)
            own = grad + _place(image, own_filter, pixel, filters, pixels, False)
            own = tl.load(own, exists, 0.0).to(tl.float32)
            a, b, c, d = a + own * read[0], b + own * read[1], c + own * read[2], d + own * read[3]
            index += 1
        found = interpolate(tl.sum(a), tl.sum(b), tl.sum(c), tl.sum(d), fy + side, fx + side)
        product, by_y, by_x, side = product + found[0], by_y + found[1], by_x + found[2], side + 1
    tl.store(sums + 3 * unit.to(tl.int64), product / side_count)
    tl.store(sums + 3 * unit.to(tl.int64) + 1, by_y / side_count)
    tl.store(sums + 3 * unit.to(tl.int64) + 2, by_x / side_count)


@triton.jit(do_not_specialize=["height", "width", "radius"])
def blur_axis(
    source: Value,
    target: Value,
    needed: Value,
    channels: Value,
    pixels: Value,
    height: Value,
    width: Value,
    sigma: Value,
    centre_tap: Value,
    radius: Value,
    AXIS: tl.constexpr,
    SLOPE: tl.constexpr,
    ADD: tl.constexpr,
    SOURCE_LAST: tl.constexpr,
    TARGET_LAST: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """Copy images between memory formats, and filter them along ``AXIS`` unless that is None."""
    if needed is not None:  # noqa: SIM102
        if tl.load(needed) == 0:
            return
    across, runs = tl.cdiv(channels, SIDE), tl.cdiv(pixels, SIDE)
    channel = tl.program_id(0) % across * SIDE + tl.arange(0, SIDE)[:, None]
    run, image = tl.program_id(0) // across % runs, tl.program_id(0) // across // runs
    pixel, image = run.to(tl.int64) * SIDE + tl.arange(0, SIDE)[None, :], image.to(tl.int64)
    exists = (channel < channels) & (pixel < pixels)

    if AXIS is None:
        value = tl.load(
            source + _place(image, channel, pixel, channels, pixels, SOURCE_LAST), exists
        )
    else:
        along, size = (pixel % width, width) if AXIS else (pixel // width, height)
        along, value, distance = along.to(tl.int32), tl.zeros([SIDE, SIDE], tl.float32), -radius
        while distance <= radius:
            other = pixel + distance * (1 if AXIS else width)
            read = source + _place(image, channel, other, channels, pixels, SOURCE_LAST)
            read = tl.load(read, exists & _inside(along + distance, size), 0.0).to(tl.float32)
            value += gaussian_tap(distance, sigma, centre_tap, SLOPE) * read
            distance += 1
    place = target + _place(image, channel, pixel, channels, pixels, TARGET_LAST)
    if ADD:
        value = value.to(tl.float32) + tl.load(place, exists).to(tl.float32)
    tl.store(place, value, exists)
