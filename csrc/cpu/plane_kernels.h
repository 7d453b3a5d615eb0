// Loops over ordinary row-major planes. Included by kernels.cpp alone.
#pragma once

#include "simd.h"

namespace dau::cpu {
namespace {

// Planes are walked down strips one vector wide, so that a mask is worked out once a strip.
// Bands of rows keep the neighbouring strip's cache lines near.
constexpr int kBandRows = 32;

// Each lane reads short rows of its own image, which the hardware does not fetch ahead.
DAU_INLINE void fetch_from_next_plane(const float* pixel, Size size) {
  __builtin_prefetch(pixel + Index{size.height} * size.width, 0, 2);  // into L2
}

void pack(const float* plane, Size size, Index image_step, const Lanes& lanes, int dy, int dx,
          const Layout& layout, float* packed) {
  for (int x = 0; x < layout.size.width; x += kLanes) {
    const float* corner[kLanes];
    Mask mask[kLanes];
    int top[kLanes];
    int first_row = layout.size.height, last_row = 0;
    for (int lane = 0; lane < kLanes; ++lane) {
      const int left = lanes.left[lane] + dx + x;
      top[lane] = lanes.top[lane] + dy;
      mask[lane] = inside(left, lane < lanes.used ? size.width : 0);
      corner[lane] = plane + lanes.image[lane] * image_step + Index{top[lane]} * size.width + left;
      if (left >= size.width || left + kLanes <= 0) continue;
      first_row = smaller(first_row, -top[lane]);
      last_row = larger(last_row, size.height - top[lane]);
    }
    const int columns = smaller(kLanes, layout.size.width - x);
    const Index* column = layout.column + x;
    for (int y = 0; y < layout.size.height; ++y) {
      float* row = packed + layout.row[y];
      if (y < first_row || y >= last_row) {
        for (int i = 0; i < columns; ++i) store(row + column[i], Vec{});
        continue;
      }
      Vec block[kLanes];
      DAU_UNROLL
      for (int lane = 0; lane < kLanes; ++lane) {
        const bool in_image = unsigned(top[lane] + y) < unsigned(size.height);
        const float* const from = corner[lane] + Index{y} * size.width;
        block[lane] = in_image ? load(from, mask[lane]) : Vec{};
        if (in_image) fetch_from_next_plane(from, size);
      }
      transpose(block);
      DAU_UNROLL
      for (int i = 0; i < kLanes; ++i) {
        if (i < columns) store(row + column[i], block[i]);
      }
    }
  }
}

void unpack(const float* packed, const Layout& layout, const Lanes& lanes, float bias, float* plane,
            Size size, Index image_step) {
  for (int x = 0; x < layout.size.width; x += kLanes) {
    const int columns = smaller(kLanes, layout.size.width - x);
    float* corner[kLanes];
    Mask mask[kLanes];
    int rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int left = lanes.left[lane] + x;
      mask[lane] = inside(0, smaller(columns, size.width - left));
      rows[lane] = lane < lanes.used ? size.height - lanes.top[lane] : 0;
      corner[lane] =
          plane + lanes.image[lane] * image_step + Index{lanes.top[lane]} * size.width + left;
    }
    const Index* column = layout.column + x;
    for (int y = 0; y < layout.size.height; ++y) {
      const float* row = packed + layout.row[y];
      Vec block[kLanes];
      DAU_UNROLL
      for (int i = 0; i < kLanes; ++i)
        block[i] = i < columns ? load(row + column[i]) + bias : Vec{};
      transpose(block);
      DAU_UNROLL
      for (int lane = 0; lane < kLanes; ++lane) {
        if (y >= rows[lane]) continue;
        float* const to = corner[lane] + Index{y} * size.width;
        store(to, mask[lane], block[lane]);
        fetch_from_next_plane(to, size);
      }
    }
  }
}

// Calls visit(target index, mask, upper left, upper right, lower left, lower right) for every
// vector of the target whose 2x2 taps, moved by (dy, dx), touch the source.
template <class Visit>
DAU_INLINE void walk_overlap(const float* source, Size source_size, int dy, int dx,
                             Size target_size, Visit visit) {
  const int y_end = smaller(target_size.height, source_size.height - dy);
  const int x_end = smaller(target_size.width, source_size.width - dx);
  for (int band = larger(0, -dy - 1); band < y_end; band += kBandRows) {
    const int band_end = smaller(y_end, band + kBandRows);
    for (int x = larger(0, -dx - 1) / kLanes * kLanes; x < x_end; x += kLanes) {
      const Mask mask = inside(x, target_size.width);
      const int readable = smaller(source_size.width, target_size.width + dx + 1);
      const Mask left = inside(x + dx, readable), right = inside(x + dx + 1, readable);
      const float* row = source + Index{band + dy} * source_size.width + x + dx;
      Vec upper_left{}, upper_right{};
      if (band + dy >= 0) upper_left = load(row, left), upper_right = load(row + 1, right);
      for (int y = band; y < band_end; ++y) {
        row += source_size.width;
        Vec lower_left{}, lower_right{};
        if (y + dy + 1 < source_size.height) {
          lower_left = load(row, left), lower_right = load(row + 1, right);
        }
        visit(Index{y} * target_size.width + x, mask, upper_left, upper_right, lower_left,
              lower_right);
        upper_left = lower_left, upper_right = lower_right;
      }
    }
  }
}

void add_shifted(const float* source, Size source_size, Shift shift, float weight, float* target,
                 Size target_size) {
  const float upper = weight * (1 - shift.fy), lower = weight * shift.fy;
  const Vec w00 = splat(upper * (1 - shift.fx)), w01 = splat(upper * shift.fx);
  const Vec w10 = splat(lower * (1 - shift.fx)), w11 = splat(lower * shift.fx);
  walk_overlap(source, source_size, shift.dy, shift.dx, target_size,
               [=](Index at, Mask mask, Vec a, Vec b, Vec c, Vec d) {
                 const Vec sample = w00 * a + w01 * b + w10 * c + w11 * d;
                 store(target + at, mask, load(target + at, mask) + sample);
               });
}

void correlate_shifted(const float* source, Size source_size, int dy, int dx, const float* fixed,
                       Size fixed_size, float* sums) {
  Vec s00{}, s01{}, s10{}, s11{};
  walk_overlap(source, source_size, dy, dx, fixed_size,
               [&](Index at, Mask mask, Vec a, Vec b, Vec c, Vec d) {
                 const Vec value = load(fixed + at, mask);
                 s00 += value * a, s01 += value * b, s10 += value * c, s11 += value * d;
               });
  add_lane_sums(s00, s01, s10, s11, sums);
}

// kTaps is 2 * radius + 1 where that is known at compile time, and 0 otherwise.
template <int kTaps>
void blur_with(const float* source, Size size, const float* __restrict taps_y,
               const float* __restrict taps_x, int radius, float* scratch, float* target) {
  const int taps = kTaps ? kTaps : 2 * radius + 1;
  const Index strip = Index{size.height + 2 * radius} * kLanes;
  for (int band = 0; band < size.height; band += kBandRows) {
    const int band_end = smaller(size.height, band + kBandRows);
    float* rows = scratch + radius * kLanes;
    for (int x = 0; x < size.width; x += kLanes, rows += strip) {
      Mask masks[kTaps ? kTaps : 1];
      for (int t = 0; t < kTaps; ++t) masks[t] = inside(x + t - radius, size.width);
      for (int y = band; y < band_end; ++y) {
        const float* row = source + Index{y} * size.width + x - radius;
        Vec sum{};
        for (int t = 0; t < taps; ++t) {
          sum += taps_x[t] * load(row + t, kTaps ? masks[t] : inside(x + t - radius, size.width));
        }
        store(rows + y * kLanes, sum);
      }
    }
  }
  for (int band = 0; band < size.height; band += kBandRows) {
    const int band_end = smaller(size.height, band + kBandRows);
    float* rows = scratch;
    for (int x = 0; x < size.width; x += kLanes, rows += strip) {
      for (int y = 0; band == 0 && y < radius; ++y) {
        store(rows + y * kLanes, Vec{});
        store(rows + (size.height + radius + y) * kLanes, Vec{});
      }
      const Mask mask = inside(x, size.width);
      for (int y = band; y < band_end; ++y) {
        Vec sum{};
        for (int t = 0; t < taps; ++t) sum += taps_y[t] * load(rows + (y + t) * kLanes);
        store(target + Index{y} * size.width + x, mask, sum);
      }
    }
  }
}

// In one pass, with the rows under the filter in registers. The target must not be the source.
template <int kRadius>
void blur_apart(const float* source, Size size, const float* taps_y, const float* taps_x,
                float* target) {
  constexpr int kTaps = 2 * kRadius + 1, kRows = 4 * kBandRows;
  Vec down[kTaps], across[kTaps];
  for (int t = 0; t < kTaps; ++t) down[t] = splat(taps_y[t]), across[t] = splat(taps_x[t]);
  for (int band = 0; band < size.height; band += kRows) {
    const int end = smaller(size.height, band + kRows) + kRadius;
    for (int x = 0; x < size.width; x += kLanes) {
      Mask masks[kTaps];
      DAU_UNROLL
      for (int t = 0; t < kTaps; ++t) masks[t] = inside(x + t - kRadius, size.width);
      const auto blur_strip = [&](auto read) {
        // Each row adds to the sums that are still open, so no row has to move.
        Vec open[kTaps] = {};
        for (int y = larger(0, band - kRadius); y < end; ++y) {
          Vec newest{};
          if (y < size.height) {
            const float* row = source + Index{y} * size.width + x - kRadius;
            DAU_UNROLL
            for (int t = 0; t < kTaps; ++t) newest += across[t] * read(row, t);
          }
          DAU_UNROLL
          for (int t = kTaps - 1; t > 0; --t) open[t] = open[t - 1] + down[t] * newest;
          open[0] = Vec{} + down[0] * newest;
          if (y - kRadius < band) continue;
          store(target + Index{y - kRadius} * size.width + x, masks[kRadius], open[kTaps - 1]);
        }
      };
      if (x >= kRadius && x + kLanes + kRadius <= size.width) {
        blur_strip([](const float* row, int t) { return load_unaligned(row + t); });
      } else {
        blur_strip([&](const float* row, int t) { return load(row + t, masks[t]); });
      }
    }
  }
}

void blur(const float* source, Size size, const float* taps_y, const float* taps_x, int radius,
          float* scratch, float* target) {
  if (source != target && (radius == 1 || radius == 2)) {
    return (radius == 1 ? blur_apart<1> : blur_apart<2>)(source, size, taps_y, taps_x, target);
  }
  const auto run = radius == 1 ? blur_with<3> : radius == 2 ? blur_with<5> : blur_with<0>;
  run(source, size, taps_y, taps_x, radius, scratch, target);
}

}  // namespace
}  // namespace dau::cpu
