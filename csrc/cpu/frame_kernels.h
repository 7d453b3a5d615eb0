// All units of a depthwise filter on a framed plane. Included by kernels.cpp alone.
//
// Sums keep the order of `sample_kernels.h`, so that a released run resumes exactly.
#pragma once

#include "sample_kernels.h"

namespace dau::cpu {
namespace {

// Planes follow one another in memory, yet without this a short row's load waits for each line.
DAU_INLINE void fetch_later_row(const float* row, int width) {
  constexpr int kFloatsAhead = 1024;
  for (int x = 0; x < width; x += 16) __builtin_prefetch(row + kFloatsAhead + x);
}

// The last vector of each row ends in zeros, for which the frame has room.
void frame(const float* plane, Size size, Size stride, Index pitch, Index phase_floats, float* to) {
  const int width = size.width;
  if (stride.height == 1 && stride.width == 1) {
    const int last = (width - 1) / kLanes * kLanes;
    const Mask mask = inside(last, width);
    for (int y = 0; y < size.height; ++y, plane += width, to += pitch) {
      fetch_later_row(plane, width);
      for (int x = 0; x < last; x += kLanes) store(to + x, load_unaligned(plane + x));
      store(to + last, load(plane + last, mask));
    }
  } else if (stride.height == 2 && stride.width == 2) {
    const int last = (width - 1) / (2 * kLanes) * 2 * kLanes;
    const Mask first = inside(last, width), second = inside(last + kLanes, width);
    for (int y = 0; y < size.height; ++y, plane += width) {
      float* const row = to + y % 2 * 2 * phase_floats + y / 2 * pitch;
      fetch_later_row(plane, width);
      const auto put = [&](int x, Vec a, Vec b) {
        store(row + x / 2, evens(a, b)), store(row + phase_floats + x / 2, odds(a, b));
      };
      for (int x = 0; x < last; x += 2 * kLanes) {
        put(x, load_unaligned(plane + x), load_unaligned(plane + x + kLanes));
      }
      put(last, load(plane + last, first), load(plane + last + kLanes, second));
    }
  } else {
    for (int y = 0; y < size.height; ++y, plane += width) {
      float* const row =
          to + y % stride.height * stride.width * phase_floats + y / stride.height * pitch;
      for (int x = 0; x < width; ++x) {
        row[x % stride.width * phase_floats + x / stride.width] = plane[x];
      }
    }
  }
}

// Reads a unit's taps for one row of outputs after another.
template <Walk kWalk>
struct Taps2x2 {
  const float* row;
  Index right, lower_left, lower_right;
  Vec a, b, c, d;

  DAU_INLINE Taps2x2(const float* corner, const FramedUnit& unit)
      : row(corner + unit.at[kWalk == Walk::kMirrored ? 2 : 0]),
        right(unit.at[1] - unit.at[0]),
        lower_left(unit.at[2] - unit.at[0]),
        lower_right(unit.at[3] - unit.at[0]) {
    if (kWalk == Walk::kForward) c = load_unaligned(row), d = load_unaligned(row + 1);
    if (kWalk == Walk::kMirrored) a = load_unaligned(row), b = load_unaligned(row - 1);
  }

  DAU_INLINE void next(Index pitch) {
    if (kWalk == Walk::kPhases) {
      a = load_unaligned(row), b = load_unaligned(row + right);
      c = load_unaligned(row + lower_left), d = load_unaligned(row + lower_right);
    }
    row = opaque(row + pitch);
    if (kWalk == Walk::kForward) a = c, b = d, c = load_unaligned(row), d = load_unaligned(row + 1);
    if (kWalk == Walk::kMirrored)
      c = a, d = b, a = load_unaligned(row), b = load_unaligned(row - 1);
    if (kWalk != Walk::kPhases) in_register(a), in_register(b), in_register(c), in_register(d);
  }
};

// A row's last vector may run into the next rows, which are written later.
template <Walk kWalk, int kRows>
DAU_INLINE void mix_rows(const FramedJob& job, int top, float start, float* target) {
  const int width = job.size.width, rows = smaller(kRows, job.size.height - top);
  const float* const end = target + Index{job.size.height} * width;
  for (int x = (width - 1) / kLanes * kLanes; x >= 0; x -= kLanes) {
    Vec sums[kRows];
    DAU_UNROLL
    for (int y = 0; y < kRows; ++y) sums[y] = splat(start);
    for (int unit = 0; unit < job.count; ++unit) {
      const Shares shares(job.units[unit].share);
      Taps2x2<kWalk> taps(job.frame + top * job.pitch + x, job.units[unit]);
      DAU_UNROLL
      for (int y = 0; y < kRows; ++y) {
        taps.next(job.pitch);
        sums[y] += shares.mix(taps.a, taps.b, taps.c, taps.d);
      }
    }
    float* to = target + Index{top} * width + x;
    DAU_UNROLL
    for (int y = 0; y < kRows; ++y, to += width) {
      if (y >= rows) break;
      fetch_later_row(to, 1);
      if (end - to >= kLanes) {
        store_unaligned(to, sums[y]);
      } else {
        store(to, inside(x, width), sums[y]);
      }
    }
  }
}

template <Walk kWalk>
void mix_with(const FramedJob job, float start, float* target) {
  for (int top = 0; top < job.size.height;) {
    if (const int left = job.size.height - top; left >= 7 && left != 8) {
      mix_rows<kWalk, 7>(job, top, start, target), top += 7;
    } else {
      mix_rows<kWalk, kFrameSpareRows + 1>(job, top, start, target), top += kFrameSpareRows + 1;
    }
  }
}

void mix(const FramedJob& job, float start, float* target) {
  if (job.walk == Walk::kForward) return mix_with<Walk::kForward>(job, start, target);
  if (job.walk == Walk::kMirrored) return mix_with<Walk::kMirrored>(job, start, target);
  mix_with<Walk::kPhases>(job, start, target);
}

void mix_interleaved(const FramedJob& shared_job, float* target) {
  const FramedJob job = shared_job;
  const int width = job.size.width;
  for (int y = 0; y < job.size.height; y += 2) {
    for (int x = 0; x < width; x += 2 * kLanes) {
      const float* const corner = job.frame + y / 2 * job.pitch + x / 2;
      Vec sums[4] = {};
      for (int unit = 0; unit < job.count; ++unit) {
        DAU_UNROLL
        for (int i = 0; i < 4; ++i) {
          Vec term = job.units[unit].share[i] * load_unaligned(corner + job.units[unit].at[i]);
          in_register(term);  // so that it is rounded before it is added
          sums[i] += term;
        }
      }
      const Mask first = inside(x, width), second = inside(x + kLanes, width);
      DAU_UNROLL
      for (int row = 0; row < 2; ++row) {
        if (y + row == job.size.height) break;
        float* const to = target + Index{y + row} * width + x;
        store(to, first, zip_low(sums[2 * row], sums[2 * row + 1]));
        store(to + kLanes, second, zip_high(sums[2 * row], sums[2 * row + 1]));
      }
    }
  }
}

// Two units at once hide the latency of a multiply-add. `second` may be `first`.
template <Walk kWalk>
DAU_INLINE void sum_pair(const FramedJob& job, int first, int second, const float* grad,
                         float* sums) {
  Vec own[2][4] = {};
  for (int x = 0; x < job.size.width; x += kLanes) {
    const Mask mask = inside(x, job.size.width);
    Taps2x2<kWalk> taps[2] = {{job.frame + x, job.units[first]},
                              {job.frame + x, job.units[second]}};
    const float* row = grad + x;
    for (int y = 0; y < job.size.height; ++y, row += job.size.width) {
      if (first == 0) fetch_later_row(row, 1);
      const Vec value = load(row, mask);
      DAU_UNROLL
      for (int i = 0; i < 2; ++i) {
        taps[i].next(job.pitch);
        own[i][0] += value * taps[i].a, own[i][1] += value * taps[i].b;
        own[i][2] += value * taps[i].c, own[i][3] += value * taps[i].d;
      }
    }
  }
  DAU_UNROLL
  for (int i = 0; i < 2; ++i) {
    float* const to = sums + 4 * (i ? second : first);
    *reinterpret_cast<Quad*>(to) = Quad{};
    add_lane_sums(own[i][0], own[i][1], own[i][2], own[i][3], to);
  }
}

void sum_framed_taps(const FramedJob& shared_job, const float* grad, float* sums) {
  const FramedJob job = shared_job;
  for (int unit = 0; unit < job.count; unit += 2) {
    const int second = smaller(unit + 1, job.count - 1);
    if (job.walk == Walk::kForward) {
      sum_pair<Walk::kForward>(job, unit, second, grad, sums);
    } else {
      sum_pair<Walk::kPhases>(job, unit, second, grad, sums);
    }
  }
}

}  // namespace
}  // namespace dau::cpu
