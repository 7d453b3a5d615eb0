// The arithmetic of one unit, on the host and on the device.
#pragma once

#include <float.h>
#include <math.h>

#include "shape.h"

#ifdef __CUDACC__
#define DAU_ANYWHERE __host__ __device__ inline
#else
#define DAU_ANYWHERE inline
#endif

namespace dau {

DAU_ANYWHERE int floor_div(int a, int b) {
  if (b <= 2) return a >> (b - 1);  // the usual strides, without a division
  return a >= 0 ? a / b : -((b - 1 - a) / b);
}

DAU_ANYWHERE void split(float value, int& whole, float& fraction) {
  whole = int(value);
  whole -= float(whole) > value;
  fraction = value - float(whole);
  // The fraction of a tiny negative offset rounds to 1, and the kernels divide by 1 - fraction.
  if (fraction == 1) fraction = 1 - FLT_EPSILON / 2;
}

// Returns false for a unit that reads nothing but the zeros around the image. One that is not
// finite reads the centre with NaN fractions, which spoils the result and no memory.
DAU_ANYWHERE bool locate(const Shape& s, const float* offset, float weight, bool negate_y,
                         bool negate_x, Shift& shift) {
  const float y = offset[0], x = offset[1];
  const bool reaches = y >= -1.f - float(s.out_height - 1) * s.stride_y && y < s.height &&
                       x >= -1.f - float(s.out_width - 1) * s.stride_x && x < s.width;
  if (!reaches) {
    shift = {0, 0, NAN, NAN};
    return !(fabsf(y) <= FLT_MAX && fabsf(x) <= FLT_MAX && fabsf(weight) <= FLT_MAX);
  }
  split(negate_y ? -y : y, shift.dy, shift.fy);
  split(negate_x ? -x : x, shift.dx, shift.fx);
  return true;
}

// An interpolated value, and its derivatives by dy and dx.
struct Sample {
  float value, slope_y, slope_x;
};

// `taps` are the 2x2 values in reading order.
DAU_ANYWHERE Sample interpolate(const float* taps, const Shift& shift) {
  const float upper = taps[0] + shift.fx * (taps[1] - taps[0]);
  const float lower = taps[2] + shift.fx * (taps[3] - taps[2]);
  return {upper + shift.fy * (lower - upper), lower - upper,
          (1 - shift.fy) * (taps[1] - taps[0]) + shift.fy * (taps[3] - taps[2])};
}

}  // namespace dau
