"""Triton kernels of the frequency form. ``_frequency.py`` launches them, and explains it."""

import math

import triton
import triton.language as tl

from ._per_filter_kernels import interpolate
from ._sampling_kernels import gaussian_tap, split_offset
from ._strip_kernels import Value

_TURN = tl.constexpr(2 * math.pi)
_SIN_THIRD = tl.constexpr(math.sqrt(3) / 2)  # of a third of a turn

_AXIS_SIZES = ["rows", "size", "step", "period", "frequencies", "halo", "sign", "radius"]
_PERIODS = ["period_y", "period_x", "reach"]


@triton.jit
def _angle(steps: Value, period: Value) -> Value:
    """Reduced as an integer, so that float32 holds it to the last bit."""
    return (steps % period).to(tl.float32) / period * _TURN


@triton.jit
def _phasor(steps: Value, period: Value) -> tuple:
    angle = _angle(steps, period)
    return tl.cos(angle), tl.sin(angle)


@triton.jit
def _times(a: tl.tuple, b: tl.tuple) -> tuple:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@triton.jit(do_not_specialize=_AXIS_SIZES)
def waves(
    matrix: Value,
    rows: Value,
    size: Value,
    step: Value,
    period: Value,
    frequencies: Value,
    halo: Value,
    sign: Value,
    sigma: Value,
    centre_tap: Value,
    radius: Value,
    AXIS: tl.constexpr,
    SLOPE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """An axis's matrix, which blurs the axis, cuts it into tiles and transforms them.

    Along y it is ``[tile, frequency, cosine or sine; pixel]``. Along x it is ``[tile, frequency,
    third; cosine or sine, pixel]``, since it takes both results of the first. It is stored by
    columns, whose length the tiling keeps aligned for cuBLAS, whatever the image's size.
    """
    row = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    column = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)[None, :]
    part, wave = row % (2 + AXIS), row // (2 + AXIS)
    if AXIS:
        phase = (part.to(tl.float32) / 3 + (column // size).to(tl.float32) / 4) * _TURN
    else:
        phase = part.to(tl.float32) * (-_TURN / 4)
    value, distance = tl.zeros([BLOCK, BLOCK], tl.float32), -radius
    while distance <= radius:
        pixel = column % size - distance
        place = pixel - wave // frequencies * step
        is_read = (pixel >= 0) & (pixel < size) & (place >= -halo) & (place < step + halo)
        entry = tl.cos(_angle(sign * (wave % frequencies) * place, period) + phase)
        value += tl.where(is_read, gaussian_tap(distance, sigma, centre_tap, SLOPE) * entry, 0.0)
        distance += 1
    value /= tl.sqrt(period.to(tl.float32))
    exists = (row < rows) & (column < (1 + AXIS) * size)
    tl.store(matrix + column.to(tl.int64) * rows + row, value, exists)


@triton.jit
def _near_units(
    offset: Value,
    pairs: Value,
    reach: Value,
    UNITS: tl.constexpr,
    PADDED: tl.constexpr,
    PAIRS: tl.constexpr,
) -> tuple:
    """This program's pairs of channels, and their units. Those beyond the reach lie at zero."""
    pair = tl.program_id(0) * PAIRS + tl.arange(0, PAIRS)[None, :]
    unit = pair * UNITS + tl.arange(0, PADDED)[:, None]
    exists = (pair < pairs) & (tl.arange(0, PADDED)[:, None] < UNITS)
    y, x = tl.load(offset + 2 * unit, exists, 0.0), tl.load(offset + 2 * unit + 1, exists, 0.0)
    return pair, unit, exists, exists & (tl.abs(y) < reach) & (tl.abs(x) < reach)


@triton.jit
def _row_factor(frequency: Value, period: Value) -> Value:
    """The rows that are left out mirror these. The 4/3 belongs to the three real products."""
    return tl.where((frequency == 0) | (2 * frequency == period), 4 / 3, 8 / 3)


@triton.jit(do_not_specialize=_PERIODS)
def draw_spectrum(
    weight: Value,
    offset: Value,
    spectrum: Value,
    pairs: Value,
    period_y: Value,
    period_x: Value,
    reach: Value,
    UNITS: tl.constexpr,
    PADDED: tl.constexpr,
    PAIRS: tl.constexpr,
) -> None:
    """One row of frequencies of the kernels' ``spectrum[y, x, third, pair]``, from the units."""
    pair, unit, _, is_near = _near_units(offset, pairs, reach, UNITS, PADDED, PAIRS)
    dy, dx, fy, fx = split_offset(offset, unit, is_near)
    u = tl.program_id(1)
    scale = tl.load(weight + unit, is_near, 0.0) * _row_factor(u, period_y)
    down = _phasor(u, period_y)
    between = scale * (1 - fy + fy * down[0]), scale * fy * down[1]
    along_y = _times(_phasor(u * dy, period_y), between)

    # From one frequency to the next, each of a unit's two columns turns by a fixed angle.
    left, right = (along_y[0] * (1 - fx), along_y[1] * (1 - fx)), (along_y[0] * fx, along_y[1] * fx)
    left_turn, right_turn = _phasor(dx, period_x), _phasor(dx + 1, period_x)
    place, v = spectrum + (u.to(tl.int64) * period_x * 3 * pairs + pair), 0
    while v < period_x:
        real = tl.sum(left[0] + right[0], 0, keep_dims=True)
        imaginary = tl.sum(left[1] + right[1], 0, keep_dims=True) * _SIN_THIRD
        tl.store(place, real, pair < pairs)
        tl.store(place + pairs, -0.5 * real - imaginary, pair < pairs)
        tl.store(place + 2 * pairs, -0.5 * real + imaginary, pair < pairs)
        left, right = _times(left, left_turn), _times(right, right_turn)
        place, v = place + 3 * pairs, v + 1


@triton.jit(do_not_specialize=_PERIODS)
def read_spectrum(
    spectrum: Value,
    offset: Value,
    sides: Value,
    sums: Value,
    pairs: Value,
    period_y: Value,
    period_x: Value,
    reach: Value,
    UNITS: tl.constexpr,
    PADDED: tl.constexpr,
    PAIRS: tl.constexpr,
) -> None:
    """The adjoint of ``draw_spectrum``: ``sums[y, unit]`` is two slopes and a weight's gradient."""
    pair, unit, exists, is_near = _near_units(offset, pairs, reach, UNITS, PADDED, PAIRS)
    dy, dx, fy, fx = split_offset(offset, unit, is_near)
    u, zeros = tl.program_id(1), tl.zeros([PADDED, PAIRS], tl.float32)
    side, side_count = 0, 1 if sides is None else tl.load(sides)
    product, by_y, by_x = zeros, zeros, zeros
    while side < side_count:
        left_turn, right_turn = _phasor(dx - side, period_x), _phasor(dx - side + 1, period_x)
        left, right, v = (zeros, zeros), (zeros, zeros), 0
        place = spectrum + ((u.to(tl.int64) + 1) * period_x * 3 * pairs + pair)
        while v < period_x:  # Horner's rule, from the last frequency
            place, v = place - 3 * pairs, v + 1
            first = tl.load(place, pair < pairs, 0.0).to(tl.float32)
            second = tl.load(place + pairs, pair < pairs, 0.0).to(tl.float32)
            third = tl.load(place + 2 * pairs, pair < pairs, 0.0).to(tl.float32)
            real, imaginary = first - 0.5 * (second + third), _SIN_THIRD * (second - third)
            left, right = _times(left, left_turn), _times(right, right_turn)
            left = left[0] + real, left[1] + imaginary
            right = right[0] + real, right[1] + imaginary
        upper, lower = _phasor(u * (dy - side), period_y), _phasor(u * (dy - side + 1), period_y)
        a, b = _times(left, upper)[0], _times(right, upper)[0]
        c, d = _times(left, lower)[0], _times(right, lower)[0]
        found = interpolate(a, b, c, d, fy + side, fx + side)
        product, by_y, by_x, side = product + found[0], by_y + found[1], by_x + found[2], side + 1

    scale = _row_factor(u, period_y) / side_count
    slot = sums + 3 * (u.to(tl.int64) * pairs * UNITS + unit)
    tl.store(slot, tl.where(is_near, scale * by_y, 0.0), exists)
    tl.store(slot + 1, tl.where(is_near, scale * by_x, 0.0), exists)
    tl.store(slot + 2, tl.where(is_near, scale * product, 0.0), exists)
