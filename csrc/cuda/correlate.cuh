// The weight and offset gradients: each term's 2x2 shifted source against its target plane.
//
// The pixels are dealt out to a fixed number of shares. Each share writes its own partial sums,
// which are then added in order: there are no atomics, so the result is the same in every run.
#pragma once

#include "windows.cuh"

namespace dau::cuda {

constexpr int kCorrelatePlanesPerWarp = 2, kCorrelatePlanes = kCorrelatePlanesPerWarp * kWarps;
constexpr int kTermsPerPlane = 8;
template <class W>
constexpr int kUnitsPerBlock = kTermsPerPlane / W::kStagePlanes;
static_assert(kTermsPerPlane * 4 == 32, "a warp's threads each finish one sum");
static_assert(32 * kThreads <= NarrowWindow::kStageFloats, "the sums reuse the windows' memory");

struct CorrelateJob {
  Pass pass;
  Index terms;
  int shares;
  bool tiled;           // if so, the direct kernel has only the terms beyond the halo
  float* partial_sums;  // [shares, terms, 4]
};

template <bool kSingleTap, class W>
__device__ __forceinline__ void add_products(const WindowReader<W>& read,
                                             const float (&fixed)[kTile][kTile], float (&sums)[4]) {
#pragma unroll
  for (int y = 0; y < kTile + !kSingleTap; ++y) {
#pragma unroll
    for (int x = 0; x < kTile + !kSingleTap; ++x) {
      const float value = read(y, x);
#pragma unroll
      for (int tap = 0; tap < (kSingleTap ? 1 : 4); ++tap) {
        const int row = y - tap / 2, column = x - tap % 2;
        if (row >= 0 && row < kTile && column >= 0 && column < kTile) {
          sums[tap] += value * fixed[row][column];
        }
      }
    }
  }
}

// A block owns 16 target planes and 8 terms of each, and keeps their sums in registers
// while it walks through its share of the patches.
template <bool kSingleTap, class W>
__global__ void __launch_bounds__(kThreads, kBlocksPerSm) correlate_kernel(CorrelateJob job) {
  __shared__ float windows[W::kStageFloats];
  if (*job.pass.halo != W::kHalo) return;
  __shared__ int places[kWarps][kCorrelatePlanesPerWarp][kTermsPerPlane];
  __shared__ Index slots[kWarps][kCorrelatePlanesPerWarp][kTermsPerPlane];  // in partial_sums
  const Pass& pass = job.pass;
  const int lane = threadIdx.x % 32, warp = threadIdx.x / 32;
  Index share = blockIdx.x;
  const int first_unit = take(share, ceil_div(pass.units, kUnitsPerBlock<W>)) * kUnitsPerBlock<W>;
  const int first_target =
      take(share, ceil_div(pass.target.planes, kCorrelatePlanes)) * kCorrelatePlanes + warp;
  const int first_source =
      take(share, ceil_div(pass.source.planes, W::kStagePlanes)) * W::kStagePlanes;
  const int group = take(share, pass.target.groups);

  if (lane < kCorrelatePlanesPerWarp * kTermsPerPlane) {
    const int j = lane / kTermsPerPlane, term = lane % kTermsPerPlane;
    const int target = first_target + j * kWarps, source = first_source + term / kUnitsPerBlock<W>;
    const int k = first_unit + term % kUnitsPerBlock<W>;
    const bool exists =
        target < pass.target.planes && source < pass.source.planes && k < pass.units;
    const Index index = pass.first_term(group, target, source) + k;
    places[warp][j][term] = exists ? pass.table.terms[index].place : kNoTerm;
    slots[warp][j][term] = share * job.terms + index;
  }

  float sums[kCorrelatePlanesPerWarp][kTermsPerPlane][4] = {};
  for (Index pair = share; pair < patch_pairs(pass.target.size, pass.batch); pair += job.shares) {
    const Tile tile(pass, pair);
    fill_windows<W>(pass, tile, group, first_source, windows);
    __syncthreads();  // the windows and the places are written
#pragma unroll
    for (int j = 0; j < kCorrelatePlanesPerWarp; ++j) {
      const int target = first_target + j * kWarps;
      if (target >= pass.target.planes || tile.image >= pass.batch) continue;
      const Index start = pass.target.start(tile.image, group, target);
      float fixed[kTile][kTile];
#pragma unroll
      for (int i = 0; i < kTile * kTile; ++i) {
        fixed[i / kTile][i % kTile] =
            pass.target.read(start, tile.top + i / kTile, tile.left + i % kTile);
      }
#pragma unroll
      for (int term = 0; term < kTermsPerPlane; ++term) {
        const int place = places[warp][j][term];
        if (place < 0) continue;
        add_products<kSingleTap>(WindowReader<W>(windows, term / kUnitsPerBlock<W>, tile, place),
                                 fixed, sums[j][term]);
      }
    }
    __syncthreads();  // the windows are read
  }

#pragma unroll
  for (int j = 0; j < kCorrelatePlanesPerWarp; ++j) {
#pragma unroll
    for (int i = 0; i < 32; ++i) windows[i * kThreads + threadIdx.x] = sums[j][i / 4][i % 4];
    __syncthreads();  // the threads' sums are written
    float total = 0;
    for (int i = 0; i < 32; ++i) {  // each lane starts at another bank
      total += windows[lane * kThreads + warp * 32 + (lane + i) % 32];
    }
    if (places[warp][j][lane / 4] >= 0) {
      job.partial_sums[slots[warp][j][lane / 4] * 4 + lane % 4] = total;
    }
    __syncthreads();  // the threads' sums are read
  }
}

// A warp takes one term and one share of the rows, from global memory.
__global__ void __launch_bounds__(kThreads, kBlocksPerSm)
    correlate_direct_kernel(CorrelateJob job) {
  __shared__ float thread_sums[4][kThreads];
  const Pass& pass = job.pass;
  const int lane = threadIdx.x % 32;
  const Index slot = global_thread() / 32, index = slot % job.terms, share = slot / job.terms;
  const int place = share < job.shares ? pass.table.terms[index].place : kNoTerm;
  const bool is_mine = job.tiled ? place == kBeyondHalo : place != kNoTerm;

  float sums[4] = {};
  if (is_mine) {
    Index group = index / pass.units;
    const int source = take(group, pass.source.planes), target = take(group, pass.target.planes);
    const Step step = pass.table.steps[index];
    const Size size = pass.target.size;
    for (Index row = share; row < Index{pass.batch} * size.height; row += job.shares) {
      Index image = row;
      const int y = take(image, size.height);
      const Index from = pass.source.start(image, int(group), source);
      const Index to = pass.target.start(image, int(group), target);
      for (int x = lane; x < size.width; x += 32) {
        const float fixed = pass.target.read(to, y, x);
#pragma unroll
        for (int tap = 0; tap < 4; ++tap) {
          sums[tap] += fixed * pass.source.read(from, y + step.dy + tap / 2, x + step.dx + tap % 2);
        }
      }
    }
  }
#pragma unroll
  for (int tap = 0; tap < 4; ++tap) thread_sums[tap][threadIdx.x] = sums[tap];
  __syncthreads();  // the threads' sums are written
  if (is_mine && lane < 4) {
    float total = 0;
    for (int i = 0; i < 32; ++i) total += thread_sums[lane][threadIdx.x - lane + i];
    job.partial_sums[slot * 4 + lane] = total;
  }
}

struct FinishJob {
  Layer layer;
  const float* partial_sums;
  int shares;
  float *value, *slope;
};

// A thread collects one unit's four taps from their phases and shares, and interpolates.
__global__ void __launch_bounds__(kThreads, kBlocksPerSm) finish_kernel(FinishJob job) {
  const Shape& s = job.layer.shape;
  const Index unit = global_thread(), terms = term_count(s);
  if (unit >= terms / phase_count(s)) return;
  Shift shift;
  Sample sample{};
  if (locate(s, job.layer.offset + 2 * unit, job.layer.weight[unit], false, false, shift)) {
    float taps[4] = {};
#pragma unroll
    for (int tap = 0; tap < 4; ++tap) {
      const int y = shift.dy + tap / 2, x = shift.dx + tap % 2;
      const int phase = (y - floor_div(y, s.stride_y) * s.stride_y) * s.stride_x + x -
                        floor_div(x, s.stride_x) * s.stride_x;
      const Index term = (unit / s.units * phase_count(s) + phase) * s.units + unit % s.units;
      const int which = (s.stride_y == 1 ? tap / 2 * 2 : 0) + (s.stride_x == 1 ? tap % 2 : 0);
      for (int share = 0; share < job.shares; ++share) {
        taps[tap] += job.partial_sums[(share * terms + term) * 4 + which];
      }
    }
    sample = interpolate(taps, shift);
  }
  job.value[unit] = sample.value;
  job.slope[2 * unit] = sample.slope_y, job.slope[2 * unit + 1] = sample.slope_x;
}

}  // namespace dau::cuda
