// One unit on one tile of outputs, at a cost that does not depend on its offset. Included by
// kernels.cpp alone.
#pragma once

#include "simd.h"

namespace dau::cpu {
namespace {

// The left and the right taps of one vector of outputs. kStep is the stride, or 0 for any.
template <int kStep>
struct Strip {
  int x, step, width;
  Mask first, second;

  Strip(int x, int step, int width)
      : x(x),
        step(step),
        width(width),
        first(inside(x, width)),
        second(inside(x + (kStep == 1 ? 1 : kLanes), width)) {}

  DAU_INLINE void read(const float* row, Vec& left, Vec& right) const {
    if (kStep == 1) {
      left = load(row + x, first), right = load(row + x + 1, second);
    } else if (kStep == 2) {
      const Vec a = load(row + x, first), b = load(row + x + kLanes, second);
      left = evens(a, b), right = odds(a, b);
    } else {
      for (int lane = 0; lane < kLanes; ++lane) {
        const Index at = x + Index{lane} * step;
        left[lane] = at >= 0 && at < width ? row[at] : 0;
        right[lane] = at >= -1 && at + 1 < width ? row[at + 1] : 0;
      }
    }
  }

  DAU_INLINE void add(float* row, Vec left, Vec right) const {
    if (kStep == 2) {
      store(row + x, first, load(row + x, first) + zip_low(left, right));
      store(row + x + kLanes, second, load(row + x + kLanes, second) + zip_high(left, right));
      return;
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      const Index at = x + Index{lane} * step;
      if (at >= 0 && at < width) row[at] += left[lane];
      if (at >= -1 && at + 1 < width) row[at + 1] += right[lane];
    }
  }
};

// Calls visit(index in the tile, mask, upper left, upper right, lower left, lower right).
template <int kStep, class Visit>
DAU_INLINE void walk_with(const float* plane, const View view, const Shift shift, Visit visit) {
  const Size size = view.plane, tile = view.tile;
  const int step_y = kStep == 1 ? 1 : view.stride.height;
  for (int x = 0; x < tile.width; x += kLanes) {
    const Mask mask = inside(x, tile.width);
    const Strip<kStep> strip((view.left + x) * view.stride.width + shift.dx, view.stride.width,
                             size.width);
    const auto read = [&](int y, Vec& left, Vec& right) {
      left = right = Vec{};
      if (unsigned(y) < unsigned(size.height))
        strip.read(plane + Index{y} * size.width, left, right);
    };
    Vec a, b, c, d;
    int y = view.top * step_y + shift.dy;
    if (kStep == 1) read(y, c, d);
    for (Index at = x, end = Index{tile.height} * tile.width; at < end; at += tile.width) {
      if (kStep == 1) {
        a = c, b = d;
      } else {
        read(y, a, b);
      }
      read(y + 1, c, d);
      visit(at, mask, a, b, c, d);
      y += step_y;
    }
  }
}

DAU_INLINE bool is_unstrided(const View& view) {
  return view.stride.height == 1 && view.stride.width == 1;
}

template <class Visit>
DAU_INLINE void walk(const float* plane, const View& view, const Shift& shift, Visit visit) {
  if (is_unstrided(view)) return walk_with<1>(plane, view, shift, visit);
  if (view.stride.width == 2) return walk_with<2>(plane, view, shift, visit);
  walk_with<0>(plane, view, shift, visit);
}

struct Shares {
  Vec upper_left, upper_right, lower_left, lower_right;

  Shares(const Shift& s, float weight)
      : upper_left(splat(weight * (1 - s.fy) * (1 - s.fx))),
        upper_right(splat(weight * (1 - s.fy) * s.fx)),
        lower_left(splat(weight * s.fy * (1 - s.fx))),
        lower_right(splat(weight * s.fy * s.fx)) {}
  explicit Shares(const float (&share)[4])
      : upper_left(splat(share[0])),
        upper_right(splat(share[1])),
        lower_left(splat(share[2])),
        lower_right(splat(share[3])) {}
  DAU_INLINE Vec mix(Vec a, Vec b, Vec c, Vec d) const {
    return upper_left * a + upper_right * b + lower_left * c + lower_right * d;
  }
};

void sample(const float* plane, const View& view, const Shift& shift, float* tile) {
  const Shares shares(shift, 1);
  walk(plane, view, shift, [&](Index at, Mask mask, Vec a, Vec b, Vec c, Vec d) {
    store(tile + at, mask, shares.mix(a, b, c, d));
  });
}

void sum_taps(const float* plane, const View& view, const Shift& shift, const float* grad,
              float* sums, float* tile) {
  const Shares shares(shift, 1);
  Vec s00{}, s01{}, s10{}, s11{};
  walk(plane, view, shift, [&](Index at, Mask mask, Vec a, Vec b, Vec c, Vec d) {
    const Vec value = load(grad + at, mask);
    s00 += value * a, s01 += value * b, s10 += value * c, s11 += value * d;
    if (tile) store(tile + at, mask, shares.mix(a, b, c, d));
  });
  add_lane_sums(s00, s01, s10, s11, sums);
}

// Walks the plane, not the tile: two stores a pixel apart would stall the loads after them.
void scatter_unstrided(const float* tile, const View view, const Shift shift, float weight,
                       float* plane) {
  const Shares shares(shift, weight);
  const int top = view.top + shift.dy, left = view.left + shift.dx, width = view.tile.width;
  const int first = larger(0, -top), end = smaller(view.tile.height + 1, view.plane.height - top);
  const int x_end = smaller(width + 1, view.plane.width - left);
  if (first >= end) return;
  for (int x = larger(0, -left); x < x_end; x += kLanes) {
    const Mask mask = inside(x, x_end), own = inside(x, width), before = inside(x - 1, width);
    const float* from = tile + Index{first} * width + x;
    float* to = plane + Index{top + first} * view.plane.width + left + x;
    Vec c{}, d{};
    if (first > 0) c = load(from - width, own), d = load(from - width - 1, before);
    for (int y = first; y < end; ++y, from += width, to += view.plane.width) {
      Vec a{}, b{};
      if (y < view.tile.height) a = load(from, own), b = load(from - 1, before);
      store(to, mask, load(to, mask) + shares.mix(a, b, c, d));
      c = a, d = b;
    }
  }
}

template <int kStep>
void scatter_strided(const float* tile, const View view, const Shift shift, float weight,
                     float* plane) {
  const Shares shares(shift, weight);
  for (int x = 0; x < view.tile.width; x += kLanes) {
    const Mask mask = inside(x, view.tile.width);
    const Strip<kStep> strip((view.left + x) * view.stride.width + shift.dx, view.stride.width,
                             view.plane.width);
    const auto add = [&](int y, Vec left, Vec right) {
      if (unsigned(y) >= unsigned(view.plane.height)) return;
      strip.add(plane + Index{y} * view.plane.width, left, right);
    };
    for (int row = 0; row < view.tile.height; ++row) {
      const Vec value = load(tile + Index{row} * view.tile.width + x, mask);
      const int y = (view.top + row) * view.stride.height + shift.dy;
      add(y, shares.upper_left * value, shares.upper_right * value);
      add(y + 1, shares.lower_left * value, shares.lower_right * value);
    }
  }
}

void scatter(const float* tile, const View& view, const Shift& shift, float weight, float* plane) {
  if (is_unstrided(view)) return scatter_unstrided(tile, view, shift, weight, plane);
  if (view.stride.width == 2) return scatter_strided<2>(tile, view, shift, weight, plane);
  scatter_strided<0>(tile, view, shift, weight, plane);
}

}  // namespace
}  // namespace dau::cpu
