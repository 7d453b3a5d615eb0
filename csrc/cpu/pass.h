// One pass over a layer's units, seen as shifted `source` planes meeting unshifted `target` planes.
//
// A stride is removed beforehand by splitting each input plane into stride_y * stride_x phases.
// Every pass then has stride 1, and a unit's four taps are whole-pixel shifts of four phases.
#pragma once

#include <cmath>
#include <limits>

#include "dau.h"
#include "support.h"

namespace dau::cpu {

// One of a strided unit's taps.
struct Tap {
  int phase, dy, dx;
  float share;
};

struct Side {
  Size size;
  int channels;  // of one group
  int phases;
  Index image_step;

  int planes() const { return channels * phases; }
  Index start(int group, int plane) const { return (Index{group} * planes() + plane) * area(size); }
};

struct Pass {
  const Layer& layer;
  // False: the source is the input. True: it is the output's gradient, and offsets are negated.
  bool reversed;
  bool strided;
  Side source, target;

  Pass(const Layer& layer, bool reversed) : layer(layer), reversed(reversed) {
    const Shape& s = layer.shape;
    const int phases = s.stride_y * s.stride_x;
    const Size in{int(ceil_div(s.height, s.stride_y)), int(ceil_div(s.width, s.stride_x))};
    const Size out{s.out_height, s.out_width};
    strided = phases > 1;
    source = {in, s.channels / s.groups, phases, area(in) * s.channels * phases};
    target = {out, s.filters / s.groups, 1, area(out) * s.filters};
    if (reversed) std::swap(source, target);
  }

  Index unit_count() const {
    return Index{layer.shape.groups} * source.channels * target.channels * layer.shape.units;
  }

  Index first_unit(int group, int source_channel, int target_channel) const {
    const Index pair =
        reversed ? (Index{group} * source.channels + source_channel) * target.channels + target_channel
                 : (Index{group} * target.channels + target_channel) * source.channels + source_channel;
    return pair * layer.shape.units;
  }

  // Returns false for a unit that reads nothing but the zeros around the image. One that is not
  // finite reads the centre with NaN fractions, which spoils the result and no memory.
  bool locate(Index unit, Shift& shift) const {
    const Shape& s = layer.shape;
    float y = layer.offset[2 * unit], x = layer.offset[2 * unit + 1];
    const bool reaches = y >= -1.f - float(s.out_height - 1) * s.stride_y && y < s.height &&
                         x >= -1.f - float(s.out_width - 1) * s.stride_x && x < s.width;
    if (!reaches) {
      constexpr float nan = std::numeric_limits<float>::quiet_NaN();
      shift = {0, 0, nan, nan};
      return !std::isfinite(y) || !std::isfinite(x) || !std::isfinite(layer.weight[unit]);
    }
    if (reversed && !strided) y = -y, x = -x;
    split(y, shift.dy, shift.fy);
    split(x, shift.dx, shift.fx);
    return true;
  }

  // `corner` counts the 2x2 taps in reading order.
  Tap tap(const Shift& shift, int corner) const {
    const Shape& s = layer.shape;
    const int y = shift.dy + corner / 2, x = shift.dx + corner % 2;
    const int dy = floor_div(y, s.stride_y), dx = floor_div(x, s.stride_x);
    const int sign = reversed ? -1 : 1;
    return {(y - dy * s.stride_y) * s.stride_x + x - dx * s.stride_x, sign * dy, sign * dx,
            (corner / 2 ? shift.fy : 1 - shift.fy) * (corner % 2 ? shift.fx : 1 - shift.fx)};
  }

 private:
  static void split(float value, int& whole, float& fraction) {
    whole = int(value);
    whole -= float(whole) > value;
    // The fraction of a tiny negative offset rounds to 1, and the kernels divide by 1 - fraction.
    fraction = std::min(value - float(whole), 1 - std::numeric_limits<float>::epsilon() / 2);
  }
};

// target = bias + the sum of the shifted source planes. `bias` may be null.
void gather(const Pass& pass, const float* source, const float* bias, float* target);

// For each unit, the correlation of its interpolated source with its target plane goes to
// `value`. Given one target, `slope` gets that correlation's derivatives by dy and dx. Given
// three (stride 1 only), it gets the correlations with the second and the third.
void correlate(const Pass& pass, const float* source, const std::vector<const float*>& targets,
               float* value, float* slope);

}  // namespace dau::cpu
