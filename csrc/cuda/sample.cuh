// The sampling step of shared offsets and depthwise layers, and its two gradients.
//
// The samples are [batch, rows, out_height, out_width], with a row for each block of filters,
// channel of its group and unit. Neighbouring threads read neighbouring pixels wherever a unit
// points, so no cost depends on the offsets. There are no atomics.
#pragma once

#include "common.cuh"

namespace dau::cuda {

constexpr int kPixelsPerThread = 4, kPixelsPerBlock = kPixelsPerThread * kThreads;

struct SampleJob {
  Layer layer;  // whose `filters` are the blocks
  Array planes, samples;
  float* sums;  // [batch, rows, 3]
};

DAU_ANYWHERE Index sample_rows(const Shape& s) {
  return Index{s.filters} * (s.channels / s.groups) * s.units;
}

// One row of samples of one image.
struct SampleRow {
  Side source;
  Index source_start, start;
  Shift shift;
  int width, stride_y, stride_x;

  __device__ SampleRow(const SampleJob& job, Index row) {
    const Shape& s = job.layer.shape;
    source = {job.planes, {s.height, s.width}, s.channels / s.groups, s.groups};
    start = row * s.out_height * s.out_width;
    width = s.out_width, stride_y = s.stride_y, stride_x = s.stride_x;
    if (!locate(s, job.layer.offset + 2 * (row % sample_rows(s)), 0, false, false, shift)) {
      shift = {s.height, 0, 0, 0};  // just below the image, where all is zero
    }
    row /= s.units;
    const int channel = take(row, source.planes), block = take(row, s.filters);
    source_start = source.start(row, block / (s.filters / s.groups), channel);
  }

  __device__ void read(int pixel, float (&taps)[4]) const {
    const int y = pixel / width * stride_y + shift.dy, x = pixel % width * stride_x + shift.dx;
#pragma unroll
    for (int tap = 0; tap < 4; ++tap) {
      taps[tap] = source.read(source_start, y + tap / 2, x + tap % 2);
    }
  }
};

__global__ void __launch_bounds__(kThreads, kBlocksPerSm) sample_kernel(SampleJob job) {
  const int pixels = job.layer.shape.out_height * job.layer.shape.out_width;
  Index index = blockIdx.x;
  const int first = take(index, ceil_div(pixels, kPixelsPerBlock)) * kPixelsPerBlock + threadIdx.x;
  const SampleRow row(job, index);
#pragma unroll
  for (int i = 0; i < kPixelsPerThread; ++i) {
    const int pixel = first + i * kThreads;
    if (pixel >= pixels) return;
    float taps[4];
    row.read(pixel, taps);
    store(job.samples, row.start + pixel, interpolate(taps, row.shift).value);
  }
}

// A block correlates one row of the samples' gradient with the unit's four taps.
__global__ void __launch_bounds__(kThreads, kBlocksPerSm) sum_taps_kernel(SampleJob job) {
  __shared__ float thread_sums[3][kThreads + 1];
  const int pixels = job.layer.shape.out_height * job.layer.shape.out_width;
  const SampleRow row(job, blockIdx.x);
  float sums[4] = {};
  for (int pixel = threadIdx.x; pixel < pixels; pixel += kThreads) {
    float taps[4];
    row.read(pixel, taps);
    const float grad = load(job.samples, row.start + pixel);
#pragma unroll
    for (int tap = 0; tap < 4; ++tap) sums[tap] += grad * taps[tap];
  }
  const Sample own = interpolate(sums, row.shift);
  thread_sums[0][threadIdx.x] = own.value;
  thread_sums[1][threadIdx.x] = own.slope_y, thread_sums[2][threadIdx.x] = own.slope_x;
  __syncthreads();  // the threads' sums are written
  if (threadIdx.x >= 3) return;
  float total = 0;
  for (int i = 0; i < kThreads; ++i) total += thread_sums[threadIdx.x][i];
  job.sums[Index{blockIdx.x} * 3 + threadIdx.x] = total;
}

// The output whose tap lies at `position`, or -1.
__device__ inline int output_at(int position, int stride, int count) {
  const int output = stride == 1 ? position : position / stride;
  return position >= 0 && output * stride == position && output < count ? output : -1;
}

// A thread collects what every unit of its channel read from one input pixel.
__global__ void __launch_bounds__(kThreads, kBlocksPerSm) scatter_kernel(SampleJob job) {
  const Shape& s = job.layer.shape;
  const int pixels = s.height * s.width, channels = s.channels / s.groups;
  const int blocks = s.filters / s.groups;
  Index image = blockIdx.x;
  const int pixel = take(image, ceil_div(pixels, kThreads)) * kThreads + threadIdx.x;
  const Index target = image * pixels + pixel;
  const int channel = take(image, channels), group = take(image, s.groups);
  if (pixel >= pixels) return;
  float sum = 0;
  for (int block = group * blocks; block < (group + 1) * blocks; ++block) {
    for (int k = 0; k < s.units; ++k) {
      const Index row = (Index{block} * channels + channel) * s.units + k;
      Shift shift;
      if (!locate(s, job.layer.offset + 2 * row, 0, false, false, shift)) continue;
      const Index start = (image * sample_rows(s) + row) * s.out_height * s.out_width;
#pragma unroll
      for (int tap = 0; tap < 4; ++tap) {
        const int y = output_at(pixel / s.width - shift.dy - tap / 2, s.stride_y, s.out_height);
        const int x = output_at(pixel % s.width - shift.dx - tap % 2, s.stride_x, s.out_width);
        if (y < 0 || x < 0) continue;
        sum += (tap / 2 ? shift.fy : 1 - shift.fy) * (tap % 2 ? shift.fx : 1 - shift.fx) *
               load(job.samples, start + y * s.out_width + x);
      }
    }
  }
  store(job.planes, target, sum);
}

}  // namespace dau::cuda
