// Source patches with their halo, in shared memory.
//
// A warp works on a pair of 16x16 patches, from any two images, and each of its threads on 4x4
// pixels of one. All warps of a block share the pair, and differ in their target planes.
#pragma once

#include "terms.cuh"

namespace dau::cuda {

constexpr int kTile = 4, kPatch = 16;

// The host does not know which halo the device chose. It launches a kernel for each, and the
// wrong one returns at once.
template <int kHaloPixels>
struct Window {
  static constexpr int kHalo = kHaloPixels, kSide = kPatch + 2 * kHalo;
  static constexpr int kStagePlanes = 32 / kHalo;

  // Every fourth row starts one bank further on, and a pair's second window 16 banks further.
  // Then a warp's 32 threads read 32 different banks, whatever the shift.
  static constexpr int kFloats = kSide * kSide + 16, kStageFloats = kStagePlanes * 2 * kFloats;
  static __device__ int row(int y) { return y * kSide + int(unsigned(y) / kTile); }
};
using NarrowWindow = Window<kNarrowHalo>;
using WideWindow = Window<kWideHalo>;

// A pass between two sides, with its terms.
struct Pass {
  Side source, target;
  Table table;
  int batch, units;
  const int* halo;

  __device__ Index first_term(int group, int target_plane, int source_plane) const {
    return ((Index{group} * target.planes + target_plane) * source.planes + source_plane) * units;
  }
};

DAU_ANYWHERE Index patch_pairs(Size size, int batch) {
  return ceil_div(batch * ceil_div(size.height, kPatch) * ceil_div(size.width, kPatch), 2);
}

// A thread's 4x4 pixels.
struct Tile {
  int image;  // may lie past the batch in the last pair
  int top, left;
  int half, row, column;  // its patch in the pair, and its place in that patch

  __device__ Tile(const Pass& pass, Index pair) {
    const int lane = threadIdx.x % 32;
    half = lane / 16, row = lane / 4 % 4 * kTile, column = lane % 4 * kTile;
    Index patch = 2 * pair + half;
    left = take(patch, ceil_div(pass.target.size.width, kPatch)) * kPatch + column;
    top = take(patch, ceil_div(pass.target.size.height, kPatch)) * kPatch + row;
    image = int(patch);
  }
};

// Each half of a warp fills its own patch's windows, 16 neighbouring pixels at a time.
template <class W>
__device__ inline void fill_windows(const Pass& pass, const Tile& tile, int group, int first_plane,
                                    float* windows) {
  const int top = tile.top - tile.row - W::kHalo, left = tile.left - tile.column - W::kHalo;
  constexpr int kRuns = W::kSide / 16;
  const int planes = tile.image < pass.batch ? pass.source.planes - first_plane : 0;
  const Index start = pass.source.start(tile.image, group, first_plane);
#pragma unroll 1
  for (int y = threadIdx.x / 32; y < W::kSide; y += kWarps) {
    float* row = windows + tile.half * W::kFloats + W::row(y);
#pragma unroll
    for (int i = 0; i < kRuns * W::kStagePlanes; ++i) {  // all these loads are in flight at once
      const int plane = i / kRuns, x = threadIdx.x % 16 + i % kRuns * 16;
      const Index from = start + plane * area(pass.source.size);
      row[2 * plane * W::kFloats + x] =
          plane < planes ? pass.source.read(from, top + y, left + x) : 0.f;
    }
  }
}

// Reads the 5x5 source pixels under a tile, for a term within the halo.
template <class W>
struct WindowReader {
  const float* corner;
  int row;

  __device__ WindowReader(const float* windows, int plane, const Tile& tile, int place)
      : corner(windows + (2 * plane + tile.half) * W::kFloats + tile.column + (place & 255)),
        row(tile.row + (place >> 8)) {}
  __device__ float operator()(int y, int x) const { return corner[W::row(row + y) + x]; }
};

}  // namespace dau::cuda
