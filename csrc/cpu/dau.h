// The DAU convolution on the CPU. Arrays are contiguous float32 and images NCHW, but for a `Batch`.
#pragma once

#include <memory>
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

bool multiplies_bfloat16(const Kernels& kernels);

// Transposes `count` matrices, which converts images to or from channels-last.
void transpose(const Kernels& kernels, int threads, Index count, Size size, const float* source,
               float* target);

// The table of units that one forward pass leaves for the next. It is used only if the layer
// still has the same shape, weights and offsets, which are compared.
struct Table;
struct KeptTable {
  std::shared_ptr<const Table> table;
};

// `bias` and `kept` may be null.
void forward(const Layer& layer, const float* input, const float* bias, float* output,
             KeptTable* kept);

void input_grad(const Layer& layer, const float* grad_output, float* grad_input);

// With an empty `derivative` the offset gradient is exact. Otherwise it is the input filtered
// with those taps, sampled at the offset.
void parameter_grad(const Layer& layer, const float* input, const float* grad_output,
                    const Taps& derivative, float* grad_weight, float* grad_offset);

// Images as torch stores them.
template <class Void>
struct Batch {
  Void* data;
  bool channels_last, bfloat16;
};
using Input = Batch<const void>;
using Output = Batch<void>;

struct Gradients {
  Input input, grad_output;
  Taps derivative;                   // as for `parameter_grad`
  Output grad_input;                 // its data may be null
  float *grad_weight, *grad_offset;  // both may be null
};

// For one input channel in each group.
void depthwise_forward(const Layer& layer, Input input, const float* bias, Output output);
void depthwise_backward(const Layer& layer, const Gradients& gradients);

// The layer's offsets are [blocks, channels / groups, units, 2], and `groups` divides `blocks`.
struct Sharing {
  int blocks;
  bool bfloat16;  // rounds the products' operands; only where `multiplies_bfloat16`
};

void shared_forward(const Layer& layer, Sharing sharing, Input input, const float* bias,
                    Output output);
void shared_backward(const Layer& layer, Sharing sharing, const Gradients& gradients);

}  // namespace dau::cpu
