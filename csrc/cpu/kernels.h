// The inner loops, compiled once for each instruction set and reached through function pointers.
//
// Only plain structs cross this boundary. Were the SIMD files to share an inline function or a
// standard container with the rest, the linker could hand the AVX-512 copy to a CPU without it.
#pragma once

#include <cstddef>
#include <cstdint>

#include "../shape.h"

namespace dau::cpu {

using Index = std::ptrdiff_t;

constexpr int kMaxLanes = 16;

// Each SIMD lane works on its own patch of some image, so a shifted load is always aligned.
struct Lanes {
  int used;
  Index image[kMaxLanes];
  int top[kMaxLanes], left[kMaxLanes];
};

// Pixel (y, x) of a packed plane is the vector that starts at float `row[y] + column[x]`.
struct Layout {
  Size size;
  const Index* row;
  const Index* column;
};

// With h(p) = window[p] + ratio * window[p + one column], a term adds
// upper * h(at) + lower * h(at + one row). A single tap adds upper * window[at].
struct Term {
  std::int32_t at;
  float ratio, upper, lower;
};

struct GatherJob {
  const float* window;
  Index pitch;
  const Term* terms;
  const std::int32_t* term_counts;  // one for each output plane
  int planes;
  float* tiles;  // one tile for each output plane, back to back
  bool overwrite;
};

constexpr int kMaxBlockTiles = 12;
constexpr std::int32_t kSkipUnit = -1;

// Correlates several pairs of a packed window and a block of tiles. The pairs share one of the two.
struct CorrelateJob {
  int tile_count;
  const float* window[kMaxBlockTiles];
  const float* tiles[kMaxBlockTiles];
  Index pitch;                    // from one row of a window to the next
  Index window_step, tiles_step;  // from one pair to the next
  int pairs, units;
  const std::int32_t* at;  // for each unit; four of them where its taps lie apart
  const float* ratios;     // for each unit (y, x); `correlate_three` alone reads them
  float* sums;             // four for each unit
};

struct TileKernels {
  Size tile;
  void (*gather)(const GatherJob&);
  void (*gather_taps)(const GatherJob&);
  // The sums are those of a unit's 2x2 taps.
  void (*correlate)(const CorrelateJob&);
  void (*correlate_taps)(const CorrelateJob&);
  // Interpolates the window once and correlates it with three tiles that lie back to back.
  void (*correlate_three)(const CorrelateJob&);
};

// A tile of outputs, stored without gaps, and the plane that it reads.
struct View {
  Size plane, stride, tile;
  int top, left;
};

// A unit's 2x2 taps in a frame: a copy of a plane with enough zeros around it that no load needs a
// mask. With a stride, a frame holds the plane's phases one after another.
struct FramedUnit {
  Index at[4];
  float share[4];
};

// The lower taps are the next row's upper ones, or the previous row's, or lie in other phases.
enum class Walk { kForward, kMirrored, kPhases };

constexpr int kFrameSpareRows = 3;  // that the kernels may read below the last output's

struct FramedJob {
  const float* frame;
  Index pitch;
  Walk walk;
  const FramedUnit* units;
  int count;
  Size size;  // of the plane that is written, or correlated with
};

// A matrix of float32 or bfloat16, with its rows `pitch` values apart.
template <class Void>
struct Matrix {
  Void* data;
  Index pitch;
  bool bfloat16 = false;
};
using Source = Matrix<const void>;
using Target = Matrix<void>;

// c = a * b, or c += a * b. The rows of b and c are aligned, and padded to whole vectors.
struct Product {
  const float* a;
  Index a_pitch;
  const float* b;
  Index b_pitch;
  float* c;
  Index c_pitch;
  int rows, columns, depth;
  bool accumulate;
};

struct Kernels {
  const char* name;
  int lanes;
  int tile_shapes;
  const TileKernels* tiles;

  // `plane` belongs to image 0. The window starts (dy, dx) from each patch; outside is zero.
  void (*pack)(const float* plane, Size size, Index image_step, const Lanes&, int dy, int dx,
               const Layout&, float* packed);
  void (*unpack)(const float* packed, const Layout&, const Lanes&, float bias, float* plane,
                 Size size, Index image_step);

  // One unit on one unpacked plane.
  void (*add_shifted)(const float* source, Size source_size, Shift, float weight, float* target,
                      Size target_size);
  void (*correlate_shifted)(const float* source, Size source_size, int dy, int dx,
                            const float* fixed, Size fixed_size, float* sums);

  // `target` may be `source`. `scratch` holds height + 2 * radius rows, padded to whole vectors.
  void (*blur)(const float* source, Size, const float* taps_y, const float* taps_x, int radius,
               float* scratch, float* target);

  // Of a source of `size`. At most one of the two matrices is in bfloat16.
  void (*transpose)(Source, Size size, Target);
  void (*copy)(Source, Size size, Target);
  void (*fill)(float* target, Index count, float value);

  // One unit between a plane and a tile. `sum_taps` adds the correlations of `grad` with the 2x2
  // taps to `sums`, and also samples if `tile` is not null. `scatter` is `sample`'s adjoint.
  void (*sample)(const float* plane, const View&, const Shift&, float* tile);
  void (*sum_taps)(const float* plane, const View&, const Shift&, const float* grad, float* sums,
                   float* tile);
  void (*scatter)(const float* tile, const View&, const Shift&, float weight, float* plane);

  // All units of a depthwise filter at once. `mix_interleaved` is the adjoint of a 2x2 stride, with
  // a unit's tap for each phase of the target. `sum_framed_taps` writes four sums for each unit.
  void (*frame)(const float* plane, Size, Size stride, Index pitch, Index phase_floats, float* to);
  void (*mix)(const FramedJob&, float start, float* target);
  void (*mix_interleaved)(const FramedJob&, float* target);
  void (*sum_framed_taps)(const FramedJob&, const float* grad, float* sums);

  // The paired product takes two bfloat16 in each word, as `pair_columns` leaves its left operand
  // and `pair_rows` its right one. Their `target` has the same pitch, and may be the source.
  void (*multiply)(const Product&);
  void (*multiply_paired)(const Product&);
  void (*pair_rows)(const float* source, Index pitch, Size, float* target);
  void (*pair_columns)(const float* source, Index pitch, Size, float* target);
  // `pair_rows` of a bfloat16 matrix, and of its transpose.
  void (*pair_both_ways)(Source, Size, Target paired, Target paired_transpose);

  // Does `rounds * lanes * 12` multiply-adds on registers, to measure the machine's peak.
  float (*spin)(Index rounds, float factor);
};

extern const Kernels kBaselineKernels, kAvx2Kernels, kAvx512Kernels;

}  // namespace dau::cpu
