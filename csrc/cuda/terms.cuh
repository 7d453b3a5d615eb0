// Turns units into terms: what one source plane adds to one target plane, at stride 1.
#pragma once

#include "common.cuh"

namespace dau::cuda {

// A window covers the whole-pixel shifts from -halo to halo - 1.
constexpr int kNarrowHalo = 8, kWideHalo = 16;
constexpr int kNoTerm = -1, kBeyondHalo = -2;

// With h(p) = source[p] + ratio * source[p + one column], a term adds
// upper * h(p) + lower * h(p + one row).
struct alignas(16) Term {
  int place;  // (dy + halo) * 256 + dx + halo, or one of the two marks
  float ratio, upper, lower;
};

struct Step {
  int dy, dx;
};

// [groups, target planes, source planes, units]. Only the slower routes read `steps`.
struct Table {
  Term* terms;
  Step* steps;
};

DAU_ANYWHERE Index term_count(const Shape& s) {
  return Index{s.filters} * input_side(s).planes * s.units;
}

inline Table table_at(void* memory, const Shape& s) {
  Term* terms = static_cast<Term*>(memory);
  return {terms, reinterpret_cast<Step*>(terms + term_count(s))};
}

// With both strides above 1, a phase holds at most one of a unit's taps.
DAU_ANYWHERE bool has_single_taps(const Shape& s) { return s.stride_y > 1 && s.stride_x > 1; }

// Along a strided axis, keeps only the tap that falls in `phase`. Returns false if neither does.
__device__ inline bool keep_phase(int stride, int phase, bool reversed, int& whole, float& fraction,
                                  float& weight) {
  if (stride == 1) return true;
  const int first = whole - floor_div(whole, stride) * stride;
  const bool is_second = (first + 1) % stride == phase;
  if (first != phase && !is_second) return false;
  weight *= is_second ? fraction : 1 - fraction;
  whole = floor_div(whole + is_second, stride) * (reversed ? -1 : 1);
  fraction = 0;
  return true;
}

struct TermsJob {
  Layer layer;
  bool reversed, skip_pruned;
  Table table;
};

__global__ void __launch_bounds__(kThreads, kBlocksPerSm) terms_kernel(TermsJob job) {
  const Shape& s = job.layer.shape;
  const Index index = global_thread();
  if (index >= term_count(s)) return;
  const int planes = input_side(s).planes, filters = output_side(s).planes;
  Index group = index;
  const int k = take(group, s.units);
  const int source = take(group, job.reversed ? filters : planes);
  const int target = take(group, job.reversed ? planes : filters);
  const int plane = job.reversed ? target : source, filter = job.reversed ? source : target;
  const int phase = plane % phase_count(s), channel = plane / phase_count(s);
  const Index unit = ((group * filters + filter) * (s.channels / s.groups) + channel) * s.units + k;

  float weight = job.layer.weight[unit];
  Shift shift;
  const bool exists =
      locate(s, job.layer.offset + 2 * unit, weight, job.reversed && s.stride_y == 1,
             job.reversed && s.stride_x == 1, shift) &&
      !(job.skip_pruned && weight == 0 && shift.fy == shift.fy) &&
      keep_phase(s.stride_y, phase / s.stride_x, job.reversed, shift.dy, shift.fy, weight) &&
      keep_phase(s.stride_x, phase % s.stride_x, job.reversed, shift.dx, shift.fx, weight);
  const int halo = *job.layer.halo;
  const bool is_near = shift.dy >= -halo && shift.dy < halo && shift.dx >= -halo && shift.dx < halo;
  const int place = !exists   ? kNoTerm
                    : is_near ? (shift.dy + halo) * 256 + shift.dx + halo
                              : kBeyondHalo;
  const float left = weight * (1 - shift.fx);
  job.table.terms[index] = {place, shift.fx / (1 - shift.fx), left * (1 - shift.fy),
                            left * shift.fy};
  job.table.steps[index] = {shift.dy, shift.dx};
}

}  // namespace dau::cuda
