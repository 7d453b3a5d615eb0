// Array access, and the two sides of a pass.
#pragma once

#include "../unit.h"
#include "dau.h"

#ifdef __CUDACC__
#include "runtime.cuh"
#else
#include "cuda_emulation.h"
#endif

namespace dau::cuda {

constexpr int kThreads = 256, kWarps = kThreads / 32;
constexpr int kBlocksPerSm = 2;  // at least: one computes while the other waits at a barrier

DAU_ANYWHERE Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
DAU_ANYWHERE Index area(Size size) { return Index{size.height} * size.width; }

// Splits the fastest-running digit off a linear index.
__device__ inline int take(Index& index, Index base) {
  const Index digit = index % base;
  index /= base;
  return int(digit);
}

__device__ inline Index global_thread() { return Index{blockIdx.x} * kThreads + threadIdx.x; }

__device__ inline float load(Array array, Index i) {
  if (array.type == kHalf) return __half2float(static_cast<const __half*>(array.data)[i]);
  if (array.type == kBfloat16) {
    return __bfloat162float(static_cast<const __nv_bfloat16*>(array.data)[i]);
  }
  return static_cast<const float*>(array.data)[i];
}

__device__ inline void store(Array array, Index i, float value) {
  if (array.type == kHalf) {
    static_cast<__half*>(array.data)[i] = __float2half(value);
  } else if (array.type == kBfloat16) {
    static_cast<__nv_bfloat16*>(array.data)[i] = __float2bfloat16(value);
  } else {
    static_cast<float*>(array.data)[i] = value;
  }
}

// The planes on one side of a pass: [batch, groups, planes, height, width].
struct Side {
  Array array;
  Size size;
  int planes, groups;

  __device__ Index start(Index image, int group, int plane) const {
    return ((image * groups + group) * planes + plane) * area(size);
  }
  __device__ bool holds(int y, int x) const {
    return unsigned(y) < unsigned(size.height) && unsigned(x) < unsigned(size.width);
  }
  // Zero outside the plane.
  __device__ float read(Index start, int y, int x) const {
    return holds(y, x) ? load(array, start + Index{y} * size.width + x) : 0.f;
  }
};

DAU_ANYWHERE int phase_count(const Shape& s) { return s.stride_y * s.stride_x; }

DAU_ANYWHERE Side input_side(const Shape& s, Array array = {}) {
  const Size size{int(ceil_div(s.height, s.stride_y)), int(ceil_div(s.width, s.stride_x))};
  return {array, size, s.channels / s.groups * phase_count(s), s.groups};
}

DAU_ANYWHERE Side output_side(const Shape& s, Array array = {}) {
  return {array, {s.out_height, s.out_width}, s.filters / s.groups, s.groups};
}

template <class Job>
void launch(void (*kernel)(Job), Index blocks, const Layer& layer, const Job& job) {
  if (blocks > INT32_MAX) throw std::runtime_error("the tensor is too large for one CUDA grid");
  enqueue(kernel, unsigned(blocks), kThreads, layer.device, layer.stream, job);
}

}  // namespace dau::cuda
