// The three passes, put together from the blur, `gather` and `correlate`.
#include "pass.h"
#include "planes.h"

namespace dau::cpu {
namespace {

// Filters the input's planes, and converts them to or from the phases of the stride.
class PlaneFilter {
 public:
  explicit PlaneFilter(const Layer& layer)
      : layer_(layer),
        size_{layer.shape.height, layer.shape.width},
        side_(Pass(layer, false).source),
        planes_(Index{layer.shape.batch} * layer.shape.channels),
        scratch_(layer.threads),
        whole_planes_(layer.threads) {}

  float* reserve_phases(Buffer& buffer) const {
    return buffer.reserve(layer_.shape.batch * side_.image_step);
  }

  const float* to_phases(const float* input, const Taps& taps_y, const Taps& taps_x,
                         Buffer& buffer) {
    if (taps_y.size() == 1 && side_.phases == 1) return input;
    float* output = reserve_phases(buffer);
    parallel_for(planes_, layer_.threads, [&](Index plane, int thread) {
      float* phases = output + plane * side_.phases * area(side_.size);
      float* whole = side_.phases == 1 ? phases : whole_planes_[thread].reserve(area(size_));
      filter_plane(layer_, input + plane * area(size_), taps_y, taps_x, scratch_[thread], whole);
      if (side_.phases == 1) return;
      std::fill_n(phases, side_.phases * area(side_.size), 0.f);
      pair_pixels([&](Index pixel, Index phased) { phases[phased] = whole[pixel]; });
    });
    return output;
  }

  // Without a stride, `input` is `output`.
  void from_phases(const float* input, const Taps& taps, float* output) {
    if (taps.size() == 1 && side_.phases == 1) return;
    parallel_for(planes_, layer_.threads, [&](Index plane, int thread) {
      const float* phases = input + plane * side_.phases * area(side_.size);
      float* whole = output + plane * area(size_);
      if (side_.phases > 1) {
        pair_pixels([&](Index pixel, Index phased) { whole[pixel] = phases[phased]; });
      }
      filter_plane(layer_, whole, taps, taps, scratch_[thread], whole);
    });
  }

 private:
  // Calls visit(index in the plane, index in its phases) for every pixel.
  template <class Visit>
  void pair_pixels(Visit visit) const {
    const int stride_y = layer_.shape.stride_y, stride_x = layer_.shape.stride_x;
    for (int phase_y = 0; phase_y < stride_y; ++phase_y) {
      for (int phase_x = 0; phase_x < stride_x; ++phase_x) {
        const Index columns = ceil_div(size_.width - phase_x, stride_x);
        Index phased = (phase_y * stride_x + phase_x) * area(side_.size);
        for (int y = phase_y; y < size_.height; y += stride_y, phased += side_.size.width) {
          const Index pixel = Index{y} * size_.width + phase_x;
          if (stride_x == 2) {  // a constant step is vectorised
            for (Index x = 0; x < columns; ++x) visit(pixel + 2 * x, phased + x);
          } else {
            for (Index x = 0; x < columns; ++x) visit(pixel + stride_x * x, phased + x);
          }
        }
      }
    }
  }

  const Layer& layer_;
  Size size_;
  Side side_;
  Index planes_;
  std::vector<Buffer> scratch_, whole_planes_;
};

}  // namespace

std::vector<const Kernels*> supported_kernels() {
  std::vector<const Kernels*> supported;
#ifdef DAU_HAS_AVX512
  if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512vl")) {
    supported.push_back(&kAvx512Kernels);
  }
#endif
#ifdef DAU_HAS_AVX2
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    supported.push_back(&kAvx2Kernels);
  }
#endif
  supported.push_back(&kBaselineKernels);
  return supported;
}

bool multiplies_bfloat16([[maybe_unused]] const Kernels& kernels) {
#ifdef DAU_HAS_BFLOAT16
  return &kernels == &kAvx512Kernels && __builtin_cpu_supports("avx512bf16");
#else
  return false;
#endif
}

void transpose(const Kernels& kernels, int threads, Index count, Size size, const float* source,
               float* target) {
  constexpr int kRows = 256;
  const Index bands = ceil_div(size.height, kRows);
  parallel_for(count * bands, threads, [&](Index task, int) {
    const Index start = task / bands * area(size);
    const int row = int(task % bands) * kRows;
    kernels.transpose({source + start + Index{row} * size.width, size.width},
                      {std::min(size.height - row, kRows), size.width},
                      {target + start + row, size.height});
  });
}

void forward(const Layer& layer, const float* input, const float* bias, float* output,
             KeptTable* kept) {
  Buffer blurred;
  gather(Pass(layer, false), PlaneFilter(layer).to_phases(input, layer.blur, layer.blur, blurred),
         bias, output, kept);
}

void input_grad(const Layer& layer, const float* grad_output, float* grad_input) {
  const Pass pass(layer, true);
  PlaneFilter filter(layer);
  Buffer buffer;
  float* phases = pass.strided ? filter.reserve_phases(buffer) : grad_input;
  gather(pass, grad_output, nullptr, phases);
  filter.from_phases(phases, layer.blur, grad_input);  // a symmetric blur is its own adjoint
}

void parameter_grad(const Layer& layer, const float* input, const float* grad_output,
                    const Taps& derivative, float* grad_weight, float* grad_offset) {
  const Pass pass(layer, false);
  const Index units = pass.unit_count();
  PlaneFilter filter(layer);
  Buffer buffers[3];
  const auto filtered = [&](int which, Buffer& buffer) {
    return filter.to_phases(input, which == 1 ? derivative : layer.blur,
                            which == 2 ? derivative : layer.blur, buffer);
  };
  if (derivative.empty()) {
    correlate(pass, filtered(0, buffers[0]), {grad_output}, grad_weight, grad_offset);
  } else if (!pass.strided) {
    // Shifting the gradient instead of the input lets one interpolation serve all three sums.
    correlate(Pass(layer, true), grad_output,
              {filtered(0, buffers[0]), filtered(1, buffers[1]), filtered(2, buffers[2])},
              grad_weight, grad_offset);
  } else {
    float* unused_slope = buffers[1].reserve(2 * units);
    for (int which : {1, 2, 0}) {
      correlate(pass, filtered(which, buffers[0]), {grad_output}, grad_weight, unused_slope);
      for (Index i = 0; which && i < units; ++i) grad_offset[2 * i + which - 1] = grad_weight[i];
    }
  }
  for (Index i = 0; i < units; ++i) {
    grad_offset[2 * i] *= layer.weight[i];
    grad_offset[2 * i + 1] *= layer.weight[i];
  }
}

}  // namespace dau::cpu
