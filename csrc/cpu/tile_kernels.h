// The hot loops: a tile of kRows x kColumns packed pixels at a time. Included by kernels.cpp alone.
#pragma once

#include "simd.h"

namespace dau::cpu {
namespace {

template <int kFloats>
DAU_INLINE void prefetch(const float* from) {
  DAU_UNROLL
  for (int i = 0; i < kFloats; i += 16) __builtin_prefetch(from + i);
}

template <int kRows, int kColumns>
struct Tile {
  static constexpr int kFloats = kRows * kColumns * kLanes;
  using Sums = Vec[kRows][kColumns];

  static DAU_INLINE Index pixel(int y, int x) { return (y * kColumns + x) * kLanes; }

  // Three multiply-adds an output: one along the row, shared by two outputs, and two down.
  static DAU_INLINE void add_unit(const float* row, Index pitch, const Term& term, Sums& sums) {
    const Vec ratio = splat(term.ratio), upper = splat(term.upper), lower = splat(term.lower);
    DAU_UNROLL
    for (int y = 0; y <= kRows; ++y, row = opaque(row + pitch)) {
      Vec left = load(row);
      DAU_UNROLL
      for (int x = 0; x < kColumns; ++x) {
        const Vec right = load(row + (x + 1) * kLanes);
        multiply_add(left, ratio, right);
        if (y > 0) multiply_add(sums[y - 1][x], lower, left);
        if (y < kRows) multiply_add(sums[y][x], upper, left);
        left = right;
      }
    }
  }

  static DAU_INLINE void add_tap(const float* row, Index pitch, const Term& term, Sums& sums) {
    const Vec weight = splat(term.upper);
    DAU_UNROLL
    for (int y = 0; y < kRows; ++y, row = opaque(row + pitch)) {
      DAU_UNROLL
      for (int x = 0; x < kColumns; ++x) sums[y][x] += weight * load(row + x * kLanes);
    }
  }

  template <bool kSingleTaps>
  static void gather(const GatherJob& shared_job) {
    const GatherJob job = shared_job;  // a copy cannot alias the stores below
    const Term* term = job.terms;
    float* tile = job.tiles;
    for (int plane = 0; plane < job.planes; ++plane, tile += kFloats) {
      if (job.overwrite) {
        DAU_UNROLL
        for (int i = 0; i < kFloats; i += kLanes) store(tile + i, Vec{});
      }
      const Term* end = term + job.term_counts[plane];
      if (term == end) continue;
      const float* next_tile = opaque(tile + kFloats);
      Sums sums;
      DAU_UNROLL
      for (int i = 0; i < kRows * kColumns; ++i) {
        sums[i / kColumns][i % kColumns] = load(next_tile - kFloats + i * kLanes);
      }
      do {
        // Spread over the terms, these fetch the next tile before it is needed.
        prefetch<kFloats / 6>(next_tile);
        next_tile += kFloats / 6;
        const float* corner = opaque(job.window + term->at);
        kSingleTaps ? add_tap(corner, job.pitch, *term, sums)
                    : add_unit(corner, job.pitch, *term, sums);
      } while (++term != end);
      DAU_UNROLL
      for (int i = 0; i < kRows * kColumns; ++i) {
        store(tile + i * kLanes, sums[i / kColumns][i % kColumns]);
      }
    }
  }

  // Several sets of sums, used in turn, hide the latency of a multiply-add.
  static constexpr int kSets = kLanes == 16 ? 4 : 2;
  using TapSums = Vec[kSets][4];
  static constexpr int set(int y, int x) { return (y * kColumns + x) % kSets; }

  static DAU_INLINE void add_square(const float* row, Index pitch, const float* tile,
                                    TapSums& sums) {
    Vec above[kColumns], below[kColumns];
    DAU_UNROLL
    for (int y = 0; y <= kRows; ++y, row = opaque(row + pitch)) {
      Vec left = load(row);
      DAU_UNROLL
      for (int x = 0; x < kColumns; ++x) {
        const Vec right = load(row + (x + 1) * kLanes);
        if (y > 0) {
          above[x] = below[x];
          multiply_add(sums[set(y, x)][2], above[x], left);
          multiply_add(sums[set(y, x)][3], above[x], right);
        }
        if (y < kRows) {
          below[x] = load(tile + pixel(y, x));
          multiply_add(sums[set(y, x)][0], below[x], left);
          multiply_add(sums[set(y, x)][1], below[x], right);
        }
        left = right;
      }
    }
  }

  static DAU_INLINE void add_four_taps(const float* window, const std::int32_t* at, Index pitch,
                                       const float* tile, TapSums& sums) {
    const float* rows[4] = {window + at[0], window + at[1], window + at[2], window + at[3]};
    DAU_UNROLL
    for (int y = 0; y < kRows; ++y) {
      DAU_UNROLL
      for (int x = 0; x < kColumns; ++x) {
        const Vec fixed = load(tile + pixel(y, x));
        DAU_UNROLL
        for (int tap = 0; tap < 4; ++tap)
          sums[set(y, x)][tap] += fixed * load(rows[tap] + x * kLanes);
      }
      DAU_UNROLL
      for (int tap = 0; tap < 4; ++tap) rows[tap] = opaque(rows[tap] + pitch);
    }
  }

  static DAU_INLINE void add_three(const float* row, Index pitch, const float* ratios,
                                   const float* tiles, TapSums& sums) {
    const Vec ratio_y = splat(ratios[0]), ratio_x = splat(ratios[1]);
    Vec above[kColumns];
    DAU_UNROLL
    for (int y = 0; y <= kRows; ++y, row = opaque(row + pitch)) {
      Vec left = load(row);
      DAU_UNROLL
      for (int x = 0; x < kColumns; ++x) {
        const Vec right = load(row + (x + 1) * kLanes);
        multiply_add(left, ratio_x, right);
        if (y > 0) {
          multiply_add(above[x], ratio_y, left);
          DAU_UNROLL
          for (int i = 0; i < 3; ++i) {
            sums[set(y, x)][i] += above[x] * load(tiles + i * kFloats + pixel(y - 1, x));
          }
        }
        above[x] = left;
        left = right;
      }
    }
  }

  enum Form { kSquare, kFourTaps, kThree };

  // Units take turns on as many tiles as stay in L1, and set their sums aside meanwhile.
  template <Form kForm>
  static void correlate(const CorrelateJob& shared_job) {
    constexpr int kTurns = 24, kResidentFloats = 4 << 10;
    constexpr int kChunk = kForm == kThree ? kResidentFloats / (3 * kFloats) : kMaxBlockTiles;
    constexpr int kSums = kForm == kThree ? 3 : 4;
    const CorrelateJob job = shared_job;
    const int count = job.pairs * job.units;
    TapSums aside[kChunk < kMaxBlockTiles ? kTurns : 1];
    for (int first = 0; first < count; first += kTurns) {
      for (int begin = 0; begin < job.tile_count; begin += kChunk) {
        const int end = smaller(job.tile_count, begin + kChunk);
        int pair = first / job.units, k = first % job.units;
        for (int unit = first; unit < smaller(count, first + kTurns); ++unit, ++k) {
          if (k == job.units) k = 0, ++pair;
          const std::int32_t* at = job.at + (kForm == kFourTaps ? 4 : 1) * unit;
          if (*at == kSkipUnit) continue;
          TapSums sums = {};
          const auto each_sum = [&](auto visit) {
            DAU_UNROLL
            for (int i = 0; i < kSums * kSets; ++i) visit(i / kSums, i % kSums);
          };
          if (kChunk < kMaxBlockTiles && begin > 0) {
            each_sum([&](int set, int i) { sums[set][i] = aside[unit - first][set][i]; });
          }
          for (int t = begin; t < end; ++t) {
            const float* tile = opaque(job.tiles[t] + pair * job.tiles_step);
            const float* window = job.window[t] + pair * job.window_step;
            const float* corner = opaque(window + *at);
            if (kForm == kSquare) add_square(corner, job.pitch, tile, sums);
            if (kForm == kFourTaps) add_four_taps(window, at, job.pitch, tile, sums);
            if (kForm == kThree) add_three(corner, job.pitch, job.ratios + 2 * unit, tile, sums);
          }
          if (kChunk < kMaxBlockTiles && end < job.tile_count) {
            each_sum([&](int set, int i) { aside[unit - first][set][i] = sums[set][i]; });
            continue;
          }
          DAU_UNROLL
          for (int i = 4; i < 4 * kSets; ++i) sums[0][i % 4] += sums[i / 4][i % 4];
          add_lane_sums(sums[0][0], sums[0][1], sums[0][2], sums[0][3], job.sums + 4 * unit);
        }
      }
    }
  }

  static constexpr TileKernels kernels() {
    return {{kRows, kColumns},  gather<false>,        gather<true>,
            correlate<kSquare>, correlate<kFourTaps>, correlate<kThree>};
  }
};

}  // namespace
}  // namespace dau::cpu
