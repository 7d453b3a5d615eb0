// The forward pass and the input gradient: each target plane is a sum of shifted source planes.
#pragma once

#include "windows.cuh"

namespace dau::cuda {

// A fourth plane's sums would spill out of the 128 registers that two blocks an SM allow.
constexpr int kGatherPlanesPerWarp = 3, kGatherPlanes = kGatherPlanesPerWarp * kWarps;

struct GatherJob {
  Pass pass;
  const float* bias;
};

// Three multiply-adds an output: one along the row, shared by two outputs, and two down.
template <bool kSingleTap, class W>
__device__ __forceinline__ void add_term(const Term& term, const WindowReader<W>& read,
                                         float (&sums)[kTile][kTile]) {
#pragma unroll
  for (int y = 0; y < kTile + !kSingleTap; ++y) {
    float row[kTile + 1];
#pragma unroll
    for (int x = 0; x < kTile + !kSingleTap; ++x) row[x] = read(y, x);
#pragma unroll
    for (int x = 0; x < kTile; ++x) {
      const float along = kSingleTap ? row[x] : row[x] + term.ratio * row[x + 1];
      if (y > 0 && !kSingleTap) sums[y - 1][x] += term.lower * along;
      if (y < kTile) sums[y][x] += term.upper * along;
    }
  }
}

// The same from global memory, for a term that no window covers. It goes a row at a time, since
// unrolled it would take the registers that the sums need.
template <int kSide>
__device__ __forceinline__ void add_far_term(const Term& term, const Side& source, Index start,
                                             int top, int left, float (&sums)[kSide][kSide]) {
#pragma unroll 1
  for (int y = 0; y <= kSide; ++y) {
    float first = source.read(start, top + y, left);
#pragma unroll
    for (int x = 0; x < kSide; ++x) {
      const float second = source.read(start, top + y, left + x + 1);
      const float along = first + term.ratio * second;
#pragma unroll
      for (int row = 0; row < kSide; ++row) {
        const bool is_read = row == y || row == y - 1;
        sums[row][x] += (row == y ? term.upper : term.lower) * (is_read ? along : 0.f);
      }
      first = second;
    }
  }
}

template <bool kSingleTap, class W>
__global__ void __launch_bounds__(kThreads, kBlocksPerSm) gather_kernel(GatherJob job) {
  __shared__ float windows[W::kStageFloats];
  if (*job.pass.halo != W::kHalo) return;
  const Pass& pass = job.pass;
  Index pair = blockIdx.x;
  // Neighbouring blocks share their windows, which the L2 cache then serves.
  const int first_target =
      take(pair, ceil_div(pass.target.planes, kGatherPlanes)) * kGatherPlanes + threadIdx.x / 32;
  const int group = take(pair, pass.target.groups);
  const Tile tile(pass, pair);

  float sums[kGatherPlanesPerWarp][kTile][kTile] = {};
  for (int first = 0; first < pass.source.planes; first += W::kStagePlanes) {
    __syncthreads();  // the last stage is read
    fill_windows<W>(pass, tile, group, first, windows);
    __syncthreads();  // the windows are written
    const int planes = min(W::kStagePlanes, pass.source.planes - first);
#pragma unroll
    for (int j = 0; j < kGatherPlanesPerWarp; ++j) {
      const int target = first_target + j * kWarps;
      if (target >= pass.target.planes) continue;
      Index index = pass.first_term(group, target, first);
#pragma unroll 1
      for (int plane = 0; plane < planes; ++plane) {
#pragma unroll 1
        for (int k = 0; k < pass.units; ++k, ++index) {
          const Term term = pass.table.terms[index];  // the same in the whole warp
          if (term.place >= 0) {
            add_term<kSingleTap>(term, WindowReader<W>(windows, plane, tile, term.place), sums[j]);
          } else if (term.place == kBeyondHalo && tile.image < pass.batch) {
            const Step step = pass.table.steps[index];
            add_far_term(term, pass.source, pass.source.start(tile.image, group, first + plane),
                         tile.top + step.dy, tile.left + step.dx, sums[j]);
          }
        }
      }
    }
  }

#pragma unroll
  for (int j = 0; j < kGatherPlanesPerWarp; ++j) {
    const int target = first_target + j * kWarps;
    if (target >= pass.target.planes || tile.image >= pass.batch) continue;
    const float bias = job.bias ? job.bias[group * pass.target.planes + target] : 0.f;
    const Index start = pass.target.start(tile.image, group, target);
#pragma unroll
    for (int i = 0; i < kTile * kTile; ++i) {
      const int y = tile.top + i / kTile, x = tile.left + i % kTile;
      if (!pass.target.holds(y, x)) continue;
      store(pass.target.array, start + Index{y} * pass.target.size.width + x,
            sums[j][i / kTile][i % kTile] + bias);
    }
  }
}

// One thread an output, for groups of very few filters, whose windows would have no second reader.
__global__ void __launch_bounds__(kThreads, kBlocksPerSm) gather_direct_kernel(GatherJob job) {
  const Pass& pass = job.pass;
  Index image = global_thread();
  const int x = take(image, pass.target.size.width), y = take(image, pass.target.size.height);
  const int target = take(image, pass.target.planes), group = take(image, pass.target.groups);
  if (image >= pass.batch) return;
  float sum[1][1] = {{job.bias ? job.bias[group * pass.target.planes + target] : 0.f}};
  Index index = pass.first_term(group, target, 0);
  for (int plane = 0; plane < pass.source.planes; ++plane) {
    const Index start = pass.source.start(image, group, plane);
    for (int k = 0; k < pass.units; ++k, ++index) {
      const Term term = pass.table.terms[index];
      if (term.place == kNoTerm) continue;
      const Step step = pass.table.steps[index];
      add_far_term(term, pass.source, start, y + step.dy, x + step.dx, sum);
    }
  }
  store(pass.target.array, global_thread(), sum[0][0]);
}

}  // namespace dau::cuda
