// One pass over a layer's units, seen as shifted `source` planes meeting unshifted `target` planes.
//
// A stride is removed beforehand by splitting each input plane into stride_y * stride_x phases.
// Every pass then has stride 1, and a unit's four taps are whole-pixel shifts of four phases.
#pragma once

#include <cmath>
#include <limits>

#include "../unit.h"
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
        reversed
            ? (Index{group} * source.channels + source_channel) * target.channels + target_channel
            : (Index{group} * target.channels + target_channel) * source.channels + source_channel;
    return pair * layer.shape.units;
  }

  bool locate(Index unit, Shift& shift) const {
    const bool negate = reversed && !strided;  // `tap` negates for a stride
    return dau::locate(layer.shape, layer.offset + 2 * unit, layer.weight[unit], negate, negate,
                       shift);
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
};

// target = bias + the sum of the shifted source planes. `bias` may be null.
void gather(const Pass& pass, const float* source, const float* bias, float* target,
            KeptTable* kept = nullptr);

// For each unit, the correlation of its interpolated source with its target plane goes to
// `value`. Given one target, `slope` gets that correlation's derivatives by dy and dx. Given
// three (stride 1 only), it gets the correlations with the second and the third.
void correlate(const Pass& pass, const float* source, const std::vector<const float*>& targets,
               float* value, float* slope);

}  // namespace dau::cpu
