// Layers whose filters each read one channel. A task takes a few planes through every step, so
// that they stay in the cache.
#include "planes.h"

namespace dau::cpu {
namespace {

constexpr Index kRunFloats = 3 << 16;

struct Scratch {
  Buffer input, output, versions, sum, blur;
};

// Calls body(image, first channel, channels, scratch).
template <class Body>
void for_channel_runs(const Layer& layer, Body body) {
  const Shape& s = layer.shape;
  // Longer runs read a channels-last image faster, while they fit the cache and feed the threads.
  const Index lines = std::min(kRunFloats / area(input_size(s)),
                               Index{s.batch} * s.channels / (4 * layer.threads)) /
                      kChannelsAtOnce;
  const int run = int(std::clamp<Index>(lines, 1, 4)) * kChannelsAtOnce;
  const Index runs = ceil_div(s.channels, run);
  std::vector<Scratch> scratch(layer.threads);
  parallel_for(s.batch * runs, layer.threads, [&](Index task, int thread) {
    const int first = int(task % runs) * run;
    body(task / runs, first, std::min(run, s.channels - first), scratch[thread]);
  });
}

}  // namespace

void depthwise_forward(const Layer& layer, Input input, const float* bias, Output output) {
  const Shape& s = layer.shape;
  const Kernels& kernels = *layer.kernels;
  const int copies = s.filters / s.channels;
  const std::vector<Shift> shifts = locate_units(layer, Index{s.filters} * s.units);
  const auto inputs = inputs_at(s, input);
  const auto outputs = outputs_at(s, output);
  const View view = whole_view(s);
  for_channel_runs(layer, [&](Index image, int first, int count, Scratch& scratch) {
    const auto sources = inputs.read(kernels, image, first, count, scratch.input);
    const auto targets = outputs.place(image, first * copies, count * copies, scratch.output);
    float* blurred = scratch.versions.reserve(area(view.plane));
    for (int i = 0; i < count * copies; ++i) {
      const Index filter = Index{first} * copies + i;
      const float* plane = has_blur(layer) ? blurred : sources[i / copies];
      if (has_blur(layer) && i % copies == 0) {
        filter_plane(layer, sources[i / copies], layer.blur, layer.blur, scratch.blur, blurred);
      }
      kernels.fill(targets[i], area(view.tile), bias ? bias[filter] : 0.f);
      for (Index unit = filter * s.units; unit < (filter + 1) * s.units; ++unit) {
        if (layer.weight[unit] == 0 && shifts[unit].fy == shifts[unit].fy) continue;  // pruned
        kernels.add_sample(plane, view, shifts[unit], layer.weight[unit], targets[i]);
      }
    }
    outputs.commit(kernels, image, first * copies, count * copies, targets);
  });
}

void depthwise_backward(const Layer& layer, const Gradients& g) {
  const Shape& s = layer.shape;
  const Kernels& kernels = *layer.kernels;
  const int copies = s.filters / s.channels, channel_units = copies * s.units;
  const Index units = Index{s.filters} * s.units;
  const std::vector<Shift> shifts = locate_units(layer, units);
  const auto inputs = inputs_at(s, g.input);
  const auto grad_inputs = inputs_at(s, g.grad_input);
  const auto grads = outputs_at(s, g.grad_output);
  const View view = whole_view(s);
  const Index pitch = pitch_for(area(view.plane));
  std::vector<Sample> sums(g.grad_weight ? s.batch * units : 0);
  for_channel_runs(layer, [&](Index image, int first, int count, Scratch& scratch) {
    const auto grad = grads.read(kernels, image, first * copies, count * copies, scratch.output);
    const Index first_unit = Index{first} * channel_units;
    if (g.grad_weight) {
      const auto sources = inputs.read(kernels, image, first, count, scratch.input);
      const Planes<float> versions{scratch.versions.reserve(version_count(g) * pitch), pitch};
      for (int i = 0; i < count * channel_units; ++i) {
        const float* source = sources[i / channel_units];
        if (has_blur(layer) && i % channel_units == 0) {
          filter_versions(layer, g, source, scratch.blur, versions);
        }
        const auto read = has_blur(layer) ? versions.as_const() : Planes<const float>{source, 0};
        sums[image * units + first_unit + i] = correlate_unit(
            layer, g, read, view, shifts[first_unit + i], grad[i / s.units], nullptr);
      }
    }
    if (!g.grad_input.data) return;
    const auto targets = grad_inputs.place(image, first, count, scratch.input);
    for (int channel = 0; channel < count; ++channel) {
      float* sum = has_blur(layer) ? scratch.sum.reserve(pitch) : targets[channel];
      kernels.fill(sum, area(view.plane), 0);
      for (int i = channel * channel_units; i < (channel + 1) * channel_units; ++i) {
        const Index unit = first_unit + i;
        kernels.scatter(grad[i / s.units], view, shifts[unit], layer.weight[unit], sum);
      }
      filter_plane(layer, sum, layer.blur, layer.blur, scratch.blur, targets[channel]);
    }
    grad_inputs.commit(kernels, image, first, count, targets);
  });
  for (Index unit = 0; g.grad_weight && unit < units; ++unit) {
    Sample total{};
    for (Index image = 0; image < s.batch; ++image) {
      const Sample& part = sums[image * units + unit];
      total.value += part.value, total.slope_y += part.slope_y, total.slope_x += part.slope_x;
    }
    g.grad_weight[unit] = total.value;
    g.grad_offset[2 * unit] = total.slope_y * layer.weight[unit];
    g.grad_offset[2 * unit + 1] = total.slope_x * layer.weight[unit];
  }
}

}  // namespace dau::cpu
