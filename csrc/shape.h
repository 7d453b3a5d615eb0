// The sizes of one DAU convolution, shared by the CPU and the CUDA code.
#pragma once

namespace dau {

struct Shape {
  int batch, channels, height, width;
  int filters, out_height, out_width;
  int units, groups, stride_y, stride_x;
};

}  // namespace dau
