// The separable Gaussian, of any radius, on one 32x32 tile a block.
#pragma once

#include "common.cuh"

namespace dau::cuda {

constexpr int kBlurSide = 32, kBlurRowsPerThread = kBlurSide / kWarps;
constexpr int kBlurChunkRows = 48, kStoredTaps = 32;

struct BlurJob {
  Shape shape;
  Array source, target;
  bool to_phases;
  Gaussian gaussian;
};

// Whole tiles that cover every phase, so that the cells beyond the image get their zeros.
DAU_ANYWHERE Size blur_grid(const Shape& s) {
  const Size phase = input_side(s).size;
  return {int(ceil_div(Index{phase.height} * s.stride_y, kBlurSide)),
          int(ceil_div(Index{phase.width} * s.stride_x, kBlurSide))};
}

__device__ inline Index pixel_index(const Shape& s, bool phased, Index plane, int y, int x) {
  if (!phased || phase_count(s) == 1) return (plane * s.height + y) * s.width + x;
  const Size size = input_side(s).size;
  const Index phase = (plane * s.stride_y + y % s.stride_y) * s.stride_x + x % s.stride_x;
  return (phase * size.height + y / s.stride_y) * size.width + x / s.stride_x;
}

__device__ inline float gaussian_tap(const Gaussian& g, int axis, int distance) {
  if (distance == 0) return axis == g.slope_axis ? 0.f : g.centre_tap;
  const float scaled = distance / g.sigma, tap = g.centre_tap * expf(-0.5f * scaled * scaled);
  return axis == g.slope_axis && tap > 0 ? tap * scaled / g.sigma : tap;
}

__global__ void __launch_bounds__(kThreads, kBlocksPerSm) blur_kernel(BlurJob job) {
  __shared__ float taps[2][kStoredTaps];
  __shared__ float rows[kBlurChunkRows][kBlurSide];
  const Shape& s = job.shape;
  const int radius = job.gaussian.radius, lane = threadIdx.x % 32, warp = threadIdx.x / 32;
  const Size grid = blur_grid(s), phase = input_side(s).size;
  Index plane = blockIdx.x;
  const int x = take(plane, grid.width) * kBlurSide + lane;
  const int top = take(plane, grid.height) * kBlurSide;

  if (warp < 2 && lane <= 2 * radius) {
    taps[warp][lane] = gaussian_tap(job.gaussian, warp, lane - radius);
  }
  const auto tap = [&](int axis, int distance) {
    return distance + radius < kStoredTaps ? taps[axis][distance + radius]
                                           : gaussian_tap(job.gaussian, axis, distance);
  };

  float sums[kBlurRowsPerThread] = {};
  const int end = min(s.height, top + kBlurSide + radius);
  for (int first = max(0, top - radius); first < end; first += kBlurChunkRows) {
    const int last = min(end, first + kBlurChunkRows) - 1;
    __syncthreads();  // the taps are written, and the last chunk is read
    for (int y = first + warp; y <= last; y += kWarps) {
      float sum = 0;
      for (int from = max(0, x - radius); from <= min(s.width - 1, x + radius); ++from) {
        sum += tap(1, from - x) * load(job.source, pixel_index(s, !job.to_phases, plane, y, from));
      }
      rows[y - first][lane] = sum;
    }
    __syncthreads();  // the rows are written
#pragma unroll
    for (int i = 0; i < kBlurRowsPerThread; ++i) {
      const int y = top + i * kWarps + warp;
      for (int from = max(first, y - radius); from <= min(last, y + radius); ++from) {
        sums[i] += tap(0, from - y) * rows[from - first][lane];
      }
    }
  }
#pragma unroll
  for (int i = 0; i < kBlurRowsPerThread; ++i) {
    const int y = top + i * kWarps + warp;
    const bool in_image = y < s.height && x < s.width;
    const bool in_phases = y < phase.height * s.stride_y && x < phase.width * s.stride_x;
    if (job.to_phases ? in_phases : in_image) {
      store(job.target, pixel_index(s, job.to_phases, plane, y, x), in_image ? sums[i] : 0.f);
    }
  }
}

}  // namespace dau::cuda
