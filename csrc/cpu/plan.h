// How a pass is cut up for the SIMD lanes, the caches and the threads.
//
// The target is cut into patches, and one patch for each lane makes a bundle. A task takes one
// bundle and one part of a group's target planes, and shares nothing with other tasks. It packs
// the source around its patches (the windows) a few channels at a time.
#pragma once

#include "pass.h"

namespace dau::cpu {

// The shifts, inclusive, that a window covers. Units beyond it are run on whole planes.
struct Halo {
  int top, bottom, left, right;

  bool holds(int dy, int dx, int extent) const {
    return dy >= top && dy + extent <= bottom && dx >= left && dx + extent <= right;
  }
  Size around(Size size) const { return {size.height + bottom - top, size.width + right - left}; }
};

struct Range {
  int begin, end;
  int size() const { return end - begin; }
};

// Owns the offsets behind a `Layout`.
struct LayoutTable {
  std::vector<Index> row, column;
  Layout view() const { return {{int(row.size()), int(column.size())}, row.data(), column.data()}; }
};

enum class Work { kGather, kCorrelate, kCorrelateThree };

struct Plan {
  Plan(const Pass& pass, Work work);

  const Pass& pass;
  bool packed = false;  // if not, the fields below mean nothing
  Halo halo{};
  const TileKernels* tile = nullptr;
  Size patch{};
  Index bundles = 0;
  int parts = 0;
  int shares = 1;  // correlation only: partial sums, each over its own bundles

  Index pitch = 0, window_floats = 0;  // of one packed source plane
  int block_channels = 0;              // their reach around one tile fits the L1 cache
  int stage_channels = 0;              // their windows fit the L2 cache; whole blocks
  LayoutTable window_layout;

  Size tile_grid() const;
  Index tile_floats() const;
  Range part(int index) const;
  int stage_count() const;
  Range stage(int index) const;
  Lanes lanes(Index bundle) const;

  // Block by block, with the same block of `planes` planes back to back. A block is so many tiles,
  // and each of its tiles has room for `copies`.
  LayoutTable tile_layout(int planes, Size block = {1, 1}, int copies = 1) const;

  // Where a window's plane, shifted by (dy, dx), starts.
  std::int32_t window_index(int plane, int dy, int dx) const {
    return std::int32_t(plane * window_floats + (dy - halo.top) * pitch +
                        (dx - halo.left) * pass.layer.kernels->lanes);
  }
  Index tile_corner(int row, int column) const;

  void pack_windows(const float* source, int group, Range channels, const Lanes&,
                    float* windows) const;

 private:
  void lay_out_windows();
};

}  // namespace dau::cpu
