// Aligned buffers, a parallel loop and integer helpers.
#pragma once

#include <algorithm>
#include <exception>
#include <memory>
#include <new>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "kernels.h"

namespace dau::cpu {

inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
inline Index area(Size size) { return Index{size.height} * size.width; }

// Uninitialised floats that start on a cache line.
class Buffer {
 public:
  float* reserve(Index count) {
    if (count > capacity_) {
      data_.reset();
      data_.reset(static_cast<float*>(::operator new(count * sizeof(float), kAlignment)));
      capacity_ = count;
    }
    return data_.get();
  }

  // For a matrix whose padding is multiplied along: leftovers could be slow subnormal numbers.
  float* zeroed_once(Index count) {
    if (count > capacity_) std::fill_n(reserve(count), count, 0.f);
    return data_.get();
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(float* data) const { ::operator delete(data, kAlignment); }
  };
  std::unique_ptr<float, Free> data_;
  Index capacity_ = 0;
};

// Calls body(task, thread) for every task. No result may depend on which thread runs a task.
template <class Body>
void parallel_for(Index tasks, int threads, Body body) {
  std::exception_ptr failure;
  [[maybe_unused]] const Index chunk = std::max<Index>(1, tasks / (16 * threads));
#pragma omp parallel for schedule(dynamic, chunk) num_threads(threads) if (tasks > 1)
  for (Index task = 0; task < tasks; ++task) {
    try {
#ifdef _OPENMP
      body(task, omp_get_thread_num());
#else
      body(task, 0);
#endif
    } catch (...) {  // an exception that leaves the region would end the process
#pragma omp critical
      failure = std::current_exception();
    }
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace dau::cpu
