// The DAU convolution on the CPU. All arrays are contiguous float32; images are NCHW.
#pragma once

#include <vector>

#include "../shape.h"
#include "kernels.h"

namespace dau::cpu {

using Taps = std::vector<float>;

// Units are run packed, or one at a time on whole planes. Tests force each route.
enum class Route { kCheapest, kPacked, kPlanes };

struct Layer {
  Shape shape;
  const float* weight;  // [filters, channels / groups, units]
  const float* offset;  // [filters, channels / groups, units, 2]
  Taps blur;
  const Kernels* kernels;
  int threads;
  Route route = Route::kCheapest;
};

// What this CPU can run, fastest first.
std::vector<const Kernels*> supported_kernels();

// Transposes `count` matrices, which converts images to or from channels-last.
void transpose(const Kernels& kernels, int threads, Index count, Size size, const float* source,
               float* target);

// `bias` may be null.
void forward(const Layer& layer, const float* input, const float* bias, float* output);

void input_grad(const Layer& layer, const float* grad_output, float* grad_input);

// With an empty `derivative` the offset gradient is exact. Otherwise it is the input filtered
// with those taps, sampled at the offset.
void parameter_grad(const Layer& layer, const float* input, const float* grad_output,
                    const Taps& derivative, float* grad_weight, float* grad_offset);

}  // namespace dau::cpu
