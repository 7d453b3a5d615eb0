// The DAU convolution with per-filter offsets on a GPU. Nothing here allocates, or waits for the device.
#pragma once

#include <cstdint>

#include "../shape.h"

namespace dau::cuda {

using Index = std::int64_t;

enum Type : int { kFloat, kHalf, kBfloat16 };

// Contiguous device memory. Values are widened to float as they are read.
struct Array {
  void* data;
  Type type;
};

struct Layer {
  Shape shape;
  const float* weight;  // [filters, channels / groups, units]
  const float* offset;  // [filters, channels / groups, units, 2]
  const int* halo;      // in device memory: 8 or 16, the window that suits the offsets
  int device;
  void* stream;
};

struct Gaussian {
  float sigma;
  int radius;
  float centre_tap;
  int slope_axis;  // 0 or 1 for the derivative along y or x; otherwise none
};

// A stride is removed by splitting each input plane into stride_y * stride_x phases.
// The blur goes from whole planes to phases, or back.
void blur(const Layer&, Array source, Array target, bool to_phases, Gaussian);

// The table holds a term for each unit and phase. `reversed` makes it the adjoint's.
Index table_bytes(const Shape&);
void make_terms(const Layer&, bool reversed, bool skip_pruned, void* table);

// From the input's phases to the output or, reversed, from its gradient to theirs.
void gather(const Layer&, bool reversed, void* table, Array source, const float* bias,
            Array target);

// For each unit, the correlation of the interpolated source with `grad`, and its two derivatives.
Index partial_sum_count(const Shape&);
void correlate(const Layer&, void* table, Array source, Array grad, float* partial_sums,
               float* value, float* slope);

}  // namespace dau::cuda
