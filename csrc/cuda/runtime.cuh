// All that the kernels take from CUDA beyond the language. The tests' emulation stands in for it.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

namespace dau::cuda {

inline void check(cudaError_t status) {
  if (status != cudaSuccess) {
    throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
  }
}

template <class Job>
void enqueue(void (*kernel)(Job), unsigned blocks, unsigned threads, int device, void* stream,
             const Job& job) {
  check(cudaSetDevice(device));  // this module has a CUDA runtime of its own, beside torch's
  kernel<<<blocks, threads, 0, static_cast<cudaStream_t>(stream)>>>(job);
  check(cudaGetLastError());
}

}  // namespace dau::cuda
