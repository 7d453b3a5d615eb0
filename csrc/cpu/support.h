// A parallel loop and integer helpers.
#pragma once

#include <algorithm>
#include <exception>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "buffer.h"

namespace dau::cpu {

inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
inline Index area(Size size) { return Index{size.height} * size.width; }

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
