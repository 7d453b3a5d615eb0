// Compiled three times: with DAU_AVX512, with DAU_AVX2, and with neither.
#include "frame_kernels.h"
#include "matmul_kernels.h"
#include "move_kernels.h"
#include "plane_kernels.h"
#include "sample_kernels.h"
#include "tile_kernels.h"

namespace dau::cpu {
namespace {

float spin(Index rounds, float factor) {
  Vec chains[12];
  DAU_UNROLL
  for (int i = 0; i < 12; ++i) chains[i] = splat(factor + i);
  for (Index round = 0; round < rounds; ++round) {
    DAU_UNROLL
    for (int i = 0; i < 12; ++i) chains[i] = chains[i] * factor + factor;
  }
  Vec total{};
  DAU_UNROLL
  for (int i = 0; i < 12; ++i) total += chains[i];
  return fold(total)[0];
}

// A tile's sums must fit the registers with five to spare. Several shapes let the planner cover
// a map without computing much beyond its edge.
constexpr TileKernels kTiles[] = {
#if defined(DAU_AVX512)
    Tile<6, 4>::kernels(), Tile<4, 6>::kernels(), Tile<8, 3>::kernels(), Tile<5, 5>::kernels(),
    Tile<5, 4>::kernels(), Tile<4, 4>::kernels(), Tile<7, 2>::kernels(),
#else
    Tile<5, 2>::kernels(),
    Tile<4, 2>::kernels(),
    Tile<3, 3>::kernels(),
#endif
};

constexpr Kernels named(const char* name) {
  constexpr int shapes = sizeof(kTiles) / sizeof(kTiles[0]);
  return {name,
          kLanes,
          shapes,
          kTiles,
          pack,
          unpack,
          add_shifted,
          correlate_shifted,
          blur,
          transpose_matrix,
          copy,
          fill,
          sample,
          sum_taps,
          scatter,
          frame,
          mix,
          mix_interleaved,
          sum_framed_taps,
          multiply<false>,
          multiply<true>,
          pair_rows,
          pair_columns,
          pair_both_ways,
          spin};
}

}  // namespace

#if defined(DAU_AVX512)
const Kernels kAvx512Kernels = named("avx512");
#elif defined(DAU_AVX2)
const Kernels kAvx2Kernels = named("avx2");
#else
const Kernels kBaselineKernels = named("baseline");
#endif

}  // namespace dau::cpu
