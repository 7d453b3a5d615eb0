// Layers whose filters each read one channel. A task takes a few planes through every step, so
// that they stay in the cache.
#include <optional>

#include "planes.h"

namespace dau::cpu {
namespace {

constexpr Index kRunFloats = 3 << 16;

struct Scratch {
  Buffer input, output, frames, adjoint_frames, filtered, blur;
  std::vector<float> taps;
};

struct Place {
  int y, x;
  bool is_lower, is_right;
};

// The frames of planes of one size, and the units that read them.
class Frames {
 public:
  std::vector<FramedUnit> units;

  // `reached` is the size of the outputs' grid. `tap(shift, i)` is the place of a unit's tap `i`
  // relative to an output's place, in pixels of the plane.
  template <class Tap>
  Frames(const Layer& layer, const std::vector<Shift>& shifts, Size plane, Size stride, Size reached,
         Tap tap)
      : units(shifts.size()), kernels_(*layer.kernels), plane_(plane), stride_(stride) {
    Shift low{}, high{};
    for (const Shift& shift : shifts) {
      low.dy = std::min(low.dy, shift.dy), high.dy = std::max(high.dy, shift.dy);
      low.dx = std::min(low.dx, shift.dx), high.dx = std::max(high.dx, shift.dx);
    }
    int top = 0, bottom = 0, left = 0, right = 0;
    for (int i = 0; i < 8; ++i) {
      const Place place = tap(i < 4 ? low : high, i % 4);
      const int y = floor_div(place.y, stride.height), x = floor_div(place.x, stride.width);
      top = std::max(top, -y), bottom = std::max(bottom, y);
      left = std::max(left, -x), right = std::max(right, x);
    }
    const auto whole_vectors = [&](Index n) { return ceil_div(n, kernels_.lanes) * kernels_.lanes; };
    const Index rows = std::max<Index>(ceil_div(plane.height, stride.height),
                                       Index{reached.height} + bottom + kFrameSpareRows);
    // One row's zeros on the right are the next one's on the left.
    pitch_ = std::max(whole_vectors(ceil_div(plane.width, stride.width) + left),
                      whole_vectors(whole_vectors(reached.width) + right));
    corner_ = top * pitch_ + whole_vectors(left);
    phase_floats_ = corner_ + (rows + 1) * pitch_;
    for (std::size_t unit = 0; unit < shifts.size(); ++unit) {
      const Shift& shift = shifts[unit];
      for (int i = 0; i < 4; ++i) {
        const Place place = tap(shift, i);
        const int y = floor_div(place.y, stride.height), x = floor_div(place.x, stride.width);
        const int phase = (place.y - y * stride.height) * stride.width + place.x - x * stride.width;
        units[unit].at[i] = phase * phase_floats_ + y * pitch_ + x;
        units[unit].share[i] = layer.weight[unit] * (place.is_lower ? shift.fy : 1 - shift.fy) *
                               (place.is_right ? shift.fx : 1 - shift.fx);
      }
    }
  }

  Index floats() const { return area(stride_) * phase_floats_; }
  // Only the planes' own pixels are ever written, so the zeros last.
  Planes<float> reserve(Index count, Buffer& buffer) const {
    return {buffer.zeroed_once(count * floats()) + corner_, floats()};
  }
  void put(const float* plane, float* frame) const {
    kernels_.frame(plane, plane_, stride_, pitch_, phase_floats_, frame);
  }
  FramedJob job(const float* frame, Walk walk, Index first, int count, Size size) const {
    return {frame, pitch_, area(stride_) > 1 ? Walk::kPhases : walk, &units[first], count, size};
  }

 private:
  const Kernels& kernels_;
  Size plane_, stride_;
  Index pitch_, corner_, phase_floats_;
};

Frames input_frames(const Layer& layer, const std::vector<Shift>& shifts) {
  const Shape& s = layer.shape;
  return {layer, shifts, input_size(s), {s.stride_y, s.stride_x}, output_size(s),
          [](const Shift& shift, int i) {
            return Place{shift.dy + i / 2, shift.dx + i % 2, i / 2 == 1, i % 2 == 1};
          }};
}

// With a stride of 2, tap `i` is the one that falls on phase `i` of the input.
Frames gradient_frames(const Layer& layer, const std::vector<Shift>& shifts) {
  const Shape& s = layer.shape;
  const Size grid{int(ceil_div(s.height, s.stride_y)), int(ceil_div(s.width, s.stride_x))};
  Frames frames(layer, shifts, output_size(s), {1, 1}, grid, [&](const Shift& shift, int i) {
    if (s.stride_y == 1) return Place{-shift.dy - i / 2, -shift.dx - i % 2, i / 2 == 1, i % 2 == 1};
    const int y = i / 2 - shift.dy, x = i % 2 - shift.dx;
    return Place{y >> 1, x >> 1, (y & 1) == 1, (x & 1) == 1};
  });
  const int copies = s.filters / s.channels;
  for (std::size_t unit = 0; copies > 1 && unit < shifts.size(); ++unit) {
    for (Index& at : frames.units[unit].at) at += unit / s.units % copies * frames.floats();
  }
  return frames;
}

// Calls put(plane, slot) a turn before use(plane, slot): a load that spans two fresh stores stalls.
template <class Put, class Use>
void in_turns(int count, Put put, Use use) {
  for (int i = 0; i <= count; ++i) {
    if (i < count) put(i, i % 2);
    if (i > 0) use(i - 1, (i - 1) % 2);
  }
}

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

class Backward {
 public:
  Backward(const Layer& layer, const Gradients& g) : layer_(layer), g_(g) {
    const bool has_frames = s_.stride_y == s_.stride_x && s_.stride_y <= 2;
    if (g.grad_weight) sources_.emplace(input_frames(layer, shifts_));
    if (g.grad_input.data && has_frames) grads_.emplace(gradient_frames(layer, shifts_));
  }

  void run() {
    Buffer buffer;
    sums_ = reinterpret_cast<Sample*>(buffer.reserve(g_.grad_weight ? 3 * s_.batch * units_ : 0));
    for_channel_runs(layer_, [&](Index image, int first, int count, Scratch& scratch) {
      const auto grad = outputs_at(s_, g_.grad_output)
                            .read(kernels_, image, first * copies_, count * copies_, scratch.output);
      if (g_.grad_weight) correlate(image, first, count, grad, scratch);
      if (g_.grad_input.data) spread(image, first, count, grad, scratch);
    });
    for (Index image = 1; g_.grad_weight && image < s_.batch; ++image) {
      float* const total = buffer.reserve(0);
      for (Index i = 0; i < 3 * units_; ++i) total[i] += total[3 * image * units_ + i];
    }
    for (Index unit = 0; g_.grad_weight && unit < units_; ++unit) {
      g_.grad_weight[unit] = sums_[unit].value;
      g_.grad_offset[2 * unit] = sums_[unit].slope_y * layer_.weight[unit];
      g_.grad_offset[2 * unit + 1] = sums_[unit].slope_x * layer_.weight[unit];
    }
  }

 private:
  void correlate(Index image, int first, int count, Planes<const float> grad, Scratch& scratch) {
    const auto planes = inputs_at(s_, g_.input).read(kernels_, image, first, count, scratch.input);
    const int versions = version_count(g_);
    const Index pitch = pitch_for(area(input_size(s_)));
    const Planes<float> frames = sources_->reserve(2 * versions, scratch.frames);
    const Planes<float> filtered{scratch.filtered.reserve(versions * pitch), pitch};
    scratch.taps.resize(4 * s_.units);
    const auto put = [&](int i, int slot) {
      if (!has_blur(layer_)) return sources_->put(planes[i], frames[slot * versions]);
      filter_versions(layer_, g_, planes[i], scratch.blur, filtered);
      for (int v = 0; v < versions; ++v) sources_->put(filtered[v], frames[slot * versions + v]);
    };
    in_turns(count, put, [&](int i, int slot) {
      for (int filter = i * copies_; filter < (i + 1) * copies_; ++filter) {
        const Index unit = (Index{first} * copies_ + filter) * s_.units;
        for (int v = 0; v < versions; ++v) {
          const float* frame = frames[slot * versions + (has_blur(layer_) ? v : 0)];
          kernels_.sum_framed_taps(
              sources_->job(frame, Walk::kForward, unit, s_.units, output_size(s_)), grad[filter],
              scratch.taps.data());
          for (int k = 0; k < s_.units; ++k) {
            const Sample found = interpolate(&scratch.taps[4 * k], shifts_[unit + k]);
            Sample& sum = sums_[image * units_ + unit + k];
            if (v == 0) sum = found;
            if (v > 0) (v == 1 ? sum.slope_y : sum.slope_x) = found.value;
          }
        }
      }
    });
  }

  void spread(Index image, int first, int count, Planes<const float> grad, Scratch& scratch) {
    const auto grad_inputs = inputs_at(s_, g_.grad_input);
    const auto targets = grad_inputs.place(image, first, count, scratch.input);
    const Size size = input_size(s_);
    const int readers = copies_ * s_.units;
    const auto frames = grads_ ? grads_->reserve(2 * copies_, scratch.adjoint_frames) : targets;
    const auto put = [&](int i, int slot) {
      for (int copy = 0; grads_ && copy < copies_; ++copy) {
        grads_->put(grad[i * copies_ + copy], frames[slot * copies_ + copy]);
      }
    };
    in_turns(count, put, [&](int i, int slot) {
      float* sum = has_blur(layer_) ? scratch.filtered.reserve(area(size)) : targets[i];
      const Index unit = Index{first + i} * readers;
      if (grads_) {
        const auto job = grads_->job(frames[slot * copies_], Walk::kMirrored, unit, readers, size);
        s_.stride_y == 1 ? kernels_.mix(job, 0, sum) : kernels_.mix_interleaved(job, sum);
      } else {
        kernels_.fill(sum, area(size), 0);
        for (int k = 0; k < readers; ++k) {
          kernels_.scatter(grad[i * copies_ + k / s_.units], whole_view(s_), shifts_[unit + k],
                           layer_.weight[unit + k], sum);
        }
      }
      if (has_blur(layer_)) {
        filter_plane(layer_, sum, layer_.blur, layer_.blur, scratch.blur, targets[i]);
      }
    });
    grad_inputs.commit(kernels_, image, first, count, targets);
  }

  const Layer& layer_;
  const Gradients& g_;
  const Shape& s_ = layer_.shape;
  const Kernels& kernels_ = *layer_.kernels;
  const int copies_ = s_.filters / s_.channels;
  const Index units_ = Index{s_.filters} * s_.units;
  const std::vector<Shift> shifts_ = locate_units(layer_, units_);
  std::optional<Frames> sources_, grads_;
  Sample* sums_ = nullptr;  // for each image and unit
};

}  // namespace

void depthwise_forward(const Layer& layer, Input input, const float* bias, Output output) {
  const Shape& s = layer.shape;
  const Kernels& kernels = *layer.kernels;
  const int copies = s.filters / s.channels;
  const std::vector<Shift> shifts = locate_units(layer, Index{s.filters} * s.units);
  Frames framing = input_frames(layer, shifts);
  std::vector<int> counts(s.filters);  // of the units that are not pruned, which come first
  for (Index filter = 0, unit = 0; filter < s.filters; ++filter) {
    for (int k = 0; k < s.units; ++k, ++unit) {
      if (layer.weight[unit] == 0 && shifts[unit].fy == shifts[unit].fy) continue;
      framing.units[filter * s.units + counts[filter]++] = framing.units[unit];
    }
  }
  const auto inputs = inputs_at(s, input);
  const auto outputs = outputs_at(s, output);
  for_channel_runs(layer, [&](Index image, int first, int count, Scratch& scratch) {
    const auto sources = inputs.read(kernels, image, first, count, scratch.input);
    const auto targets = outputs.place(image, first * copies, count * copies, scratch.output);
    const Planes<float> frames = framing.reserve(2, scratch.frames);
    const auto put = [&](int i, int slot) {
      if (!has_blur(layer)) return framing.put(sources[i], frames[slot]);
      float* blurred = scratch.filtered.reserve(area(input_size(s)));
      filter_plane(layer, sources[i], layer.blur, layer.blur, scratch.blur, blurred);
      framing.put(blurred, frames[slot]);
    };
    in_turns(count, put, [&](int i, int slot) {
      for (int own = i * copies; own < (i + 1) * copies; ++own) {
        const Index filter = Index{first} * copies + own;
        const FramedJob job = framing.job(frames[slot], Walk::kForward, filter * s.units,
                                          counts[filter], output_size(s));
        kernels.mix(job, bias ? bias[filter] : 0.f, targets[own]);
      }
    });
    outputs.commit(kernels, image, first * copies, count * copies, targets);
  });
}

void depthwise_backward(const Layer& layer, const Gradients& g) { Backward(layer, g).run(); }

}  // namespace dau::cpu
