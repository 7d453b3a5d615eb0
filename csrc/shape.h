// Plain structs that the CPU and the CUDA code share.
#pragma once

namespace dau {

// The sizes of one DAU convolution.
struct Shape {
  int batch, channels, height, width;
  int filters, out_height, out_width;
  int units, groups, stride_y, stride_x;
};

template <class Sizes>
Shape shape_of(const Sizes& s) {
  return {s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10]};
}

struct Size {
  int height, width;
};

// A displacement split into whole pixels and fractions in [0, 1).
struct Shift {
  int dy, dx;
  float fy, fx;
};

}  // namespace dau
