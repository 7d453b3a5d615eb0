// What the layers that sample whole planes share: images in either memory format, and the blur.
#pragma once

#include <cstring>
#include <type_traits>

#include "../unit.h"
#include "dau.h"
#include "support.h"

namespace dau::cpu {

// A cache line of a channels-last pixel.
constexpr int kChannelsAtOnce = 16;

// Whole cache lines, and an odd number of them, so that the rows spread over the cache's sets.
inline Index pitch_for(Index count) { return (ceil_div(count, 16) | 1) * 16; }

inline Size input_size(const Shape& s) { return {s.height, s.width}; }
inline Size output_size(const Shape& s) { return {s.out_height, s.out_width}; }

inline View whole_view(const Shape& s) {
  return {input_size(s), {s.stride_y, s.stride_x}, output_size(s), 0, 0};
}

// A unit that reaches nothing is put just below the image, where it reads zeros.
inline std::vector<Shift> locate_units(const Layer& layer, Index count) {
  std::vector<Shift> shifts(count);
  for (Index i = 0; i < count; ++i) {
    if (!locate(layer.shape, layer.offset + 2 * i, 0, false, false, shifts[i])) {
      shifts[i] = {layer.shape.height, 0, 0, 0};
    }
  }
  return shifts;
}

// Planes `pitch` floats apart.
template <class Float>
struct Planes {
  Float* data;
  Index pitch;

  Float* operator[](Index plane) const { return data + plane * pitch; }
  Planes<const Float> as_const() const { return {data, pitch}; }
};

// A batch of images, which the kernels see as planes of float32.
template <class Void>
struct Images : Batch<Void> {
  using Float = std::conditional_t<std::is_const_v<Void>, const float, float>;
  using Byte = std::conditional_t<std::is_const_v<Void>, const char, char>;

  int channels;
  Size size;

  bool is_planar_float() const { return !this->channels_last && !this->bfloat16; }

  // The matrix that starts here. Its rows are pixels in channels-last, and else channels.
  Matrix<Void> at(Index image, int channel, Index pixel = 0) const {
    const Index pitch = this->channels_last ? channels : area(size);
    const Index index = image * channels * area(size) +
                        (this->channels_last ? pixel * pitch + channel : channel * pitch + pixel);
    return {static_cast<Byte*>(this->data) + index * (this->bfloat16 ? 2 : 4), pitch,
            this->bfloat16};
  }

  // Only of use if `is_planar_float`.
  Planes<Float> in_place(Index image, int first) const {
    return {static_cast<Float*>(at(image, first).data), area(size)};
  }

  // Some channels as planes: the image's own, or else room in `buffer`.
  Planes<Float> place(Index image, int first, int count, Buffer& buffer) const {
    if (is_planar_float()) return in_place(image, first);
    return {buffer.reserve(count * pitch_for(area(size))), pitch_for(area(size))};
  }

  void copy_to(const Kernels& kernels, Index image, int first, int count,
               Planes<float> planes) const {
    const int pixels = int(area(size));
    if (this->channels_last) {
      kernels.transpose(at(image, first), {pixels, count}, {planes.data, planes.pitch});
    } else {
      kernels.copy(at(image, first), {count, pixels}, {planes.data, planes.pitch});
    }
  }

  Planes<Float> read(const Kernels& kernels, Index image, int first, int count,
                     Buffer& buffer) const {
    const Planes<Float> planes = place(image, first, count, buffer);
    if (!is_planar_float()) {
      copy_to(kernels, image, first, count, {const_cast<float*>(planes.data), planes.pitch});
    }
    return planes;
  }

  // `values` has a row for each channel.
  void write(const Kernels& kernels, Index image, int first, Index pixel, Source values,
             Size values_size) const {
    (this->channels_last ? kernels.transpose : kernels.copy)(values, values_size,
                                                             at(image, first, pixel));
  }

  // Completes a write to what `place` gave.
  void commit(const Kernels& kernels, Index image, int first, int count,
              Planes<Float> planes) const {
    if (is_planar_float()) return;
    write(kernels, image, first, 0, {planes.data, planes.pitch}, {count, int(area(size))});
  }
};

template <class Void>
Images<Void> inputs_at(const Shape& s, Batch<Void> batch) {
  return {batch, s.channels, input_size(s)};
}

template <class Void>
Images<Void> outputs_at(const Shape& s, Batch<Void> batch) {
  return {batch, s.filters, output_size(s)};
}

// Filters one of the input's planes. `target` may be `source`.
inline void filter_plane(const Layer& layer, const float* source, const Taps& taps_y,
                         const Taps& taps_x, Buffer& scratch, float* target) {
  const Size size = input_size(layer.shape);
  const int radius = int(taps_y.size() / 2), lanes = layer.kernels->lanes;
  if (radius == 0) {
    if (source != target) std::memcpy(target, source, area(size) * sizeof(float));
    return;
  }
  layer.kernels->blur(
      source, size, taps_y.data(), taps_x.data(), radius,
      scratch.reserve((size.height + 2 * radius) * ceil_div(size.width, lanes) * lanes), target);
}

inline bool has_blur(const Layer& layer) { return layer.blur.size() > 1; }

// What the parameters' gradients read: the blurred plane and, for the Gaussian offset gradient,
// its derivatives by y and by x.
inline int version_count(const Gradients& g) { return g.derivative.empty() ? 1 : 3; }

inline void filter_versions(const Layer& layer, const Gradients& g, const float* source,
                            Buffer& scratch, Planes<float> versions) {
  for (int i = 0; i < version_count(g); ++i) {
    filter_plane(layer, source, i == 1 ? g.derivative : layer.blur,
                 i == 2 ? g.derivative : layer.blur, scratch, versions[i]);
  }
}

// The correlation of a unit's sample with `grad`, and its slopes. `sampled` may be null.
inline Sample correlate_unit(const Layer& layer, const Gradients& g, Planes<const float> versions,
                             const View& view, const Shift& shift, const float* grad,
                             float* sampled) {
  const auto correlate = [&](int version, float* tile) {
    float sums[4] = {};
    layer.kernels->sum_taps(versions[version], view, shift, grad, sums, tile);
    return interpolate(sums, shift);
  };
  const Sample exact = correlate(0, sampled);
  if (g.derivative.empty()) return exact;
  return {exact.value, correlate(1, nullptr).value, correlate(2, nullptr).value};
}

}  // namespace dau::cpu
