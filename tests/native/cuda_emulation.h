// Runs CUDA kernels on the host, for tests: one block at a time, with a fibre for each thread.
//
// A thread runs until its next barrier before the next thread starts. That is a legal schedule
// and a hostile one, so a missing barrier gives a wrong result in every run.
#pragma once

#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define __syncthreads() ::emulation::barrier(__FILE__, __LINE__)

using std::max;
using std::min;

using __half = _Float16;
inline float __half2float(__half value) { return value; }
inline __half __float2half(float value) { return __half(value); }

struct __nv_bfloat16 {
  std::uint16_t bits;
};
inline float __bfloat162float(__nv_bfloat16 value) {
  const std::uint32_t bits = std::uint32_t{value.bits} << 16;
  float result;
  std::memcpy(&result, &bits, sizeof result);
  return result;
}
inline __nv_bfloat16 __float2bfloat16(float value) {
  std::uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return {std::uint16_t(value != value ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16)};
}

inline struct {
  unsigned x;
} threadIdx, blockIdx;

namespace emulation {

constexpr int kFinished = -1;

struct Fibre {
  ucontext_t context;
  int waits_at;  // the barrier's line
  std::vector<char> stack = std::vector<char>(64 << 10);
};

inline ucontext_t scheduler;
inline std::vector<Fibre> fibres;
inline std::function<void()> body;

// DAU_DROP_BARRIER=file:line makes that barrier do nothing.
inline bool is_dropped(const char* file, int line) {
  const char* name = std::getenv("DAU_DROP_BARRIER");
  return name && name == std::string(std::strrchr(file, '/') + 1) + ":" + std::to_string(line);
}

inline void barrier(const char* file, int line) {
  if (is_dropped(file, line)) return;
  Fibre& fibre = fibres[threadIdx.x];
  fibre.waits_at = line;
  swapcontext(&fibre.context, &scheduler);
}

inline void run_block() {
  for (Fibre& fibre : fibres) {
    getcontext(&fibre.context);
    fibre.context.uc_stack = {fibre.stack.data(), 0, fibre.stack.size()};
    fibre.context.uc_link = &scheduler;
    makecontext(&fibre.context, [] { body(), fibres[threadIdx.x].waits_at = kFinished; }, 0);
  }
  do {
    for (unsigned turn = 0; turn < fibres.size(); ++turn) {
      threadIdx.x = blockIdx.x % 2 ? fibres.size() - 1 - turn : turn;
      swapcontext(&scheduler, &fibres[threadIdx.x].context);
    }
    for (const Fibre& fibre : fibres) {
      if (fibre.waits_at != fibres[0].waits_at) throw std::runtime_error("divergent barrier");
    }
  } while (fibres[0].waits_at != kFinished);
}

}  // namespace emulation

namespace dau::cuda {

template <class Job>
void enqueue(void (*kernel)(Job), unsigned blocks, unsigned threads, int, void*, const Job& job) {
  if (blocks == 0 || threads > 1024) throw std::runtime_error("invalid launch configuration");
  emulation::fibres.resize(threads);
  emulation::body = [&] { kernel(job); };
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) emulation::run_block();
}

}  // namespace dau::cuda
