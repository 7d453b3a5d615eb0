# mypy: disable-error-code="assignment, var-annotated"
# ruff: noqa: RUF005  (Triton cannot unpack a tuple into another)
"""How the Triton kernels that walk over planes divide them, and read and write their pixels.

A program takes a few planes, and in each a strip of 32 columns and a few rows. A thread has two
neighbouring columns, which it moves as one *word*: 32 bits for 16-bit pixels, and 64 for float32.
So a plane's width in memory is always even. Every value is a vector with an entry for each thread,
which leaves Triton one layout to choose, and nothing to pass through shared memory.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Value: TypeAlias = tl.tensor

LANES = tl.constexpr(16)  # threads for each plane


@triton.jit
def inside(place: Value, size: Value) -> Value:
    return place.to(tl.uint32) < size.to(tl.uint32)


@triton.jit
def find_strip(
    plane_blocks: Value, down: Value, across: Value, PLANES: tl.constexpr, ROWS: tl.constexpr
) -> tuple:
    """This program's image, its first plane, row and word, and its strip's number in the batch."""
    program, plane_blocks = tl.program_id(0).to(tl.uint32), plane_blocks.to(tl.uint32)
    down, across = down.to(tl.uint32), across.to(tl.uint32)
    strip = program // plane_blocks
    row = strip // across
    image = row // down
    plane, top, word = program - strip * plane_blocks, row - image * down, strip - row * across
    corner = (plane * PLANES).to(tl.int32), (top * ROWS).to(tl.int32), (word * LANES).to(tl.int32)
    return image.to(tl.int64), corner[0], corner[1], corner[2], strip.to(tl.int64)


@triton.jit
def as_words(pixels: Value) -> Value:
    if pixels.dtype.element_ty != tl.float32:
        words = pixels.to(tl.pointer_type(tl.uint32))
    else:
        words = pixels.to(tl.pointer_type(tl.uint64))
    return words


@triton.jit
def _unpacked(word: Value, dtype: tl.constexpr) -> tuple:
    if dtype == tl.bfloat16:
        low, high = word << 16, word & 0xFFFF0000
    elif dtype == tl.float16:
        low = word.to(tl.uint16).to(dtype, bitcast=True).to(tl.float32)
        high = (word >> 16).to(tl.uint16).to(dtype, bitcast=True).to(tl.float32)
    else:
        low, high = word.to(tl.uint32), (word >> 32).to(tl.uint32)
    return low.to(tl.float32, bitcast=True), high.to(tl.float32, bitcast=True)


@triton.jit
def _shifted(low: Value, high: Value, is_odd: Value) -> Value:
    """``low``, or the word that lies across the two: one funnel shift."""
    both = high.to(tl.uint64) << 32 | low.to(tl.uint64)
    return (both >> (is_odd.to(tl.uint32) * 16)).to(tl.uint32)


@triton.jit
def readable_rows(column: Value, words: Value, rows: Value, COUNT: tl.constexpr) -> tuple:
    """For both words that ``read_pixels`` loads: ``rows``, or 0 if it is absent or not needed."""
    first, last = column >> 1, (column + COUNT - 1) >> 1
    has_second = inside(first + 1, words) if COUNT == 3 else inside(last, words) & (last > first)
    return tl.where(inside(first, words), rows, 0), tl.where(has_second, rows, 0)


@triton.jit
def read_pixels(
    first: Value, is_odd: Value, y: Value, limits: tl.tuple, dtype: tl.constexpr
) -> tuple:
    """Three pixels of row ``y``, from the word ``first``, or from its second half on."""
    low = tl.load(first, inside(y, limits[0]), 0)
    high = tl.load(first + 1, inside(y, limits[1]), 0)
    if dtype != tl.float32:
        a, b = _unpacked(_shifted(low, high, is_odd), dtype)
        c = _unpacked(_shifted(high, high, is_odd), dtype)[0]
    else:
        a, b = _unpacked(low, dtype)
        c, d = _unpacked(high, dtype)
        a, b, c = tl.where(is_odd, b, a), tl.where(is_odd, c, b), tl.where(is_odd, d, c)
    return a, b, c


@triton.jit
def as_neighbours(left: Value, right: Value, PLANES: tl.constexpr) -> tuple:
    """From a value in each half of a strip's row, to each thread's two neighbouring columns."""
    halves = tl.permute(tl.reshape(tl.join(left, right), PLANES, LANES, 2), 0, 2, 1)
    return tl.split(tl.reshape(halves, PLANES * LANES, 2))


@triton.jit
def _channels_last_tile(
    images: Value, corner: tl.tuple, sizes: tl.tuple, PLANES: tl.constexpr, ROWS: tl.constexpr
) -> tuple:
    """Pointers and a mask, as ``[planes, threads of a plane, values of a thread]``."""
    image, first_plane, top, first_word = corner
    planes, height, width = sizes
    plane = first_plane + tl.arange(0, PLANES)[:, None, None]
    value = tl.arange(0, 2 * ROWS)[None, None, :]
    y, x = top + value // 2, 2 * (first_word + tl.arange(0, LANES)[None, :, None]) + value % 2
    place = images + (((image * height + y) * width + x) * planes + plane)
    return place, (plane < planes) & (y < height) & (x < width)


@triton.jit
def _planar_strip(
    corner: tl.tuple, sizes: tl.tuple, steps: tl.tuple, PLANES: tl.constexpr
) -> tuple:
    """Each thread's first word, and how many rows it has. ``steps`` count words."""
    image, first_plane, top, first_word = corner
    planes, height, _ = sizes
    image_step, plane_step, words = steps
    thread = tl.arange(0, PLANES * LANES)
    plane, word = first_plane + thread // LANES, first_word + thread % LANES
    place = image * image_step + plane.to(tl.int64) * plane_step + top.to(tl.int64) * words + word
    return place, tl.where((plane < planes) & (word < words), height - top, 0)


@triton.jit
def read_strip(
    images: Value,
    corner: tl.tuple,
    sizes: tl.tuple,
    steps: tl.tuple,
    LAST: tl.constexpr,
    PLANES: tl.constexpr,
    ROWS: tl.constexpr,
) -> tuple:
    """Each thread's pixels in reading order, from channels-last or from planes."""
    values = ()
    if LAST:  # one tile, so that its rows do not wait for memory one after another
        tl.static_assert(ROWS == 8)
        place, exists = _channels_last_tile(images, corner, sizes, PLANES, ROWS)
        parts = (tl.load(place, exists, 0.0),)
        for level in tl.static_range(4):
            evens, odds = (), ()
            for part in tl.static_range(1 << level):
                even, odd = tl.split(tl.reshape(parts[part], PLANES * LANES, 8 >> level, 2))
                evens, odds = evens + (even,), odds + (odd,)
            parts = evens + odds
        for index in tl.static_range(2 * ROWS):
            values += (tl.reshape(parts[index], PLANES * LANES).to(tl.float32),)
    else:
        place, rows = _planar_strip(corner, sizes, steps, PLANES)
        word = as_words(images) + place
        for row in tl.static_range(ROWS):
            values += _unpacked(tl.load(word, row < rows, 0), images.dtype.element_ty)
            word += steps[2]
    return values


@triton.jit
def write_strip(
    images: Value,
    values: tl.tuple,
    corner: tl.tuple,
    sizes: tl.tuple,
    steps: tl.tuple,
    LAST: tl.constexpr,
    PLANES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """The reverse of ``read_strip``."""
    if LAST:
        tl.static_assert(ROWS == 8)
        for level in tl.static_range(4):
            joined = ()
            for part in tl.static_range(8 >> level):
                joined += (tl.join(values[part], values[part + (8 >> level)]),)
            values = joined
        place, exists = _channels_last_tile(images, corner, sizes, PLANES, ROWS)
        tl.store(place, tl.reshape(values[0], PLANES, LANES, 2 * ROWS), exists)
    else:
        place, rows = _planar_strip(corner, sizes, steps, PLANES)
        pair = images + (2 * place[:, None] + tl.arange(0, 2)[None, :])
        for row in tl.static_range(ROWS):
            tl.store(pair, tl.join(values[2 * row], values[2 * row + 1]), (row < rows)[:, None])
            pair += 2 * steps[2]
