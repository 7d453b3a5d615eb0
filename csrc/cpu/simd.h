// The few vector operations that differ between instruction sets. Included by kernels.cpp alone.
#pragma once

#if defined(DAU_AVX512) || defined(DAU_AVX2)
#include <immintrin.h>
#endif

#include "kernels.h"

#define DAU_INLINE inline __attribute__((always_inline))
#define DAU_UNROLL _Pragma("GCC unroll 32")

namespace dau::cpu {
namespace {

#if defined(DAU_AVX512)
constexpr int kLanes = 16;
#elif defined(DAU_AVX2)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

typedef float Vec __attribute__((vector_size(kLanes * sizeof(float)), may_alias));
typedef float Quad __attribute__((vector_size(4 * sizeof(float)), may_alias, aligned(4)));
typedef float Unaligned __attribute__((vector_size(sizeof(Vec)), may_alias, aligned(4)));
typedef std::uint32_t Word __attribute__((may_alias));
typedef std::uint32_t Bits __attribute__((vector_size(kLanes * sizeof(float))));

DAU_INLINE int smaller(int a, int b) { return a < b ? a : b; }
DAU_INLINE int larger(int a, int b) { return a > b ? a : b; }
DAU_INLINE int clamp_to_lanes(int value) { return smaller(larger(value, 0), kLanes); }

DAU_INLINE Vec splat(float value) { return value - Vec{}; }
DAU_INLINE Vec load(const float* from) { return *reinterpret_cast<const Vec*>(from); }
DAU_INLINE void store(float* to, Vec value) { *reinterpret_cast<Vec*>(to) = value; }
DAU_INLINE Vec load_unaligned(const float* from) {
  return *reinterpret_cast<const Unaligned*>(from);
}
DAU_INLINE void store_unaligned(float* to, Vec value) { *reinterpret_cast<Unaligned*>(to) = value; }

// A `Mask` selects the lanes of a vector at column `x` that fall inside a row of `width` pixels.
// Masked loads and stores need no alignment, and touch no memory in the other lanes.
#if defined(DAU_AVX512)

using Mask = __mmask16;
DAU_INLINE Mask inside(int x, int width) {
  const Bits column = Bits{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} + unsigned(x);
  return _mm512_cmplt_epu32_mask(__m512i(column), _mm512_set1_epi32(larger(width, 0)));
}
DAU_INLINE Vec load(const float* from, Mask mask) { return _mm512_maskz_loadu_ps(mask, from); }
DAU_INLINE void store(float* to, Mask mask, Vec value) { _mm512_mask_storeu_ps(to, mask, value); }
DAU_INLINE Vec zip_low(Vec a, Vec b) {
  return _mm512_permutex2var_ps(
      a, _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23), b);
}
DAU_INLINE Vec zip_high(Vec a, Vec b) {
  return _mm512_permutex2var_ps(
      a, _mm512_setr_epi32(8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31), b);
}
DAU_INLINE Vec evens(Vec a, Vec b) {
  return _mm512_permutex2var_ps(
      a, _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30), b);
}
DAU_INLINE Vec odds(Vec a, Vec b) {
  return _mm512_permutex2var_ps(
      a, _mm512_setr_epi32(1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31), b);
}
DAU_INLINE Quad fold(Vec value) {
  const __m256 half = _mm512_castps512_ps256(value) + _mm512_extractf32x8_ps(value, 1);
  return _mm256_castps256_ps128(half) + _mm256_extractf128_ps(half, 1);
}

#elif defined(DAU_AVX2)

struct Mask {
  __m256i bits;
  int leading;  // how many lanes it has, if they start at the first; else -1
};
DAU_INLINE Mask inside(int x, int width) {
  const __m256i column =
      _mm256_add_epi32(_mm256_set1_epi32(x), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  return {_mm256_and_si256(_mm256_cmpgt_epi32(column, _mm256_set1_epi32(-1)),
                           _mm256_cmpgt_epi32(_mm256_set1_epi32(width), column)),
          x < 0 ? -1 : clamp_to_lanes(width - x)};
}
DAU_INLINE Vec load(const float* from, Mask mask) { return _mm256_maskload_ps(from, mask.bits); }
// On AMD's CPUs a masked store takes as long as a dozen plain ones.
DAU_INLINE void store(float* to, Mask mask, Vec value) {
  if (__builtin_expect(mask.leading == kLanes, 1)) return _mm256_storeu_ps(to, value);
  if (mask.leading < 0) return _mm256_maskstore_ps(to, mask.bits, value);
  __m128 rest = _mm256_castps256_ps128(value);
  if (mask.leading & 4) _mm_storeu_ps(to, rest), rest = _mm256_extractf128_ps(value, 1), to += 4;
  if (mask.leading & 2) {
    _mm_storel_pi(reinterpret_cast<__m64*>(to), rest), rest = _mm_movehl_ps(rest, rest), to += 2;
  }
  if (mask.leading & 1) _mm_store_ss(to, rest);
}
DAU_INLINE Vec zip_low(Vec a, Vec b) {
  return _mm256_permute2f128_ps(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b), 0x20);
}
DAU_INLINE Vec zip_high(Vec a, Vec b) {
  return _mm256_permute2f128_ps(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b), 0x31);
}
DAU_INLINE Vec evens(Vec a, Vec b) {
  return Vec(_mm256_permute4x64_pd(__m256d(_mm256_shuffle_ps(a, b, 0x88)), 0xd8));
}
DAU_INLINE Vec odds(Vec a, Vec b) {
  return Vec(_mm256_permute4x64_pd(__m256d(_mm256_shuffle_ps(a, b, 0xdd)), 0xd8));
}
DAU_INLINE Quad fold(Vec value) {
  return _mm256_castps256_ps128(value) + _mm256_extractf128_ps(value, 1);
}

#else

struct Mask {
  int begin, end;
};
DAU_INLINE Mask inside(int x, int width) { return {clamp_to_lanes(-x), clamp_to_lanes(width - x)}; }
DAU_INLINE Vec load(const float* from, Mask mask) {
  if (mask.end - mask.begin == kLanes) return *reinterpret_cast<const Quad*>(from);
  Vec value{};
  for (int lane = mask.begin; lane < mask.end; ++lane) value[lane] = from[lane];
  return value;
}
DAU_INLINE void store(float* to, Mask mask, Vec value) {
  if (mask.end - mask.begin == kLanes) {
    *reinterpret_cast<Quad*>(to) = value;
    return;
  }
  for (int lane = mask.begin; lane < mask.end; ++lane) to[lane] = value[lane];
}
DAU_INLINE Vec zip_low(Vec a, Vec b) { return Vec{a[0], b[0], a[1], b[1]}; }
DAU_INLINE Vec zip_high(Vec a, Vec b) { return Vec{a[2], b[2], a[3], b[3]}; }
DAU_INLINE Vec evens(Vec a, Vec b) { return Vec{a[0], a[2], b[0], b[2]}; }
DAU_INLINE Vec odds(Vec a, Vec b) { return Vec{a[1], a[3], b[1], b[3]}; }
DAU_INLINE Quad fold(Vec value) { return value; }

#endif

// sum += a * b, in place and on registers. Left alone, the compiler moves the sums from register
// to register, and repeats a load in every multiply-add that uses its value.
DAU_INLINE void multiply_add(Vec& sum, Vec a, Vec b) {
#if defined(DAU_AVX512) || defined(DAU_AVX2)
  asm("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#else
  sum += a * b;
#endif
}

// Hides how a value was computed, so that it is neither loaded again nor fused into its next use.
DAU_INLINE void in_register([[maybe_unused]] Vec& value) {
#if defined(DAU_AVX512) || defined(DAU_AVX2)
  asm("" : "+v"(value));
#endif
}

// Hides how a pointer was computed, so that it is used as one base register plus constants.
template <class Value>
DAU_INLINE Value* opaque(Value* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

#if defined(DAU_AVX2)

// Transposes the 4x4 matrix in each half of four vectors, with no move between the halves.
DAU_INLINE void transpose_halves(Vec* rows) {
  const Vec a = _mm256_unpacklo_ps(rows[0], rows[1]), b = _mm256_unpackhi_ps(rows[0], rows[1]);
  const Vec c = _mm256_unpacklo_ps(rows[2], rows[3]), d = _mm256_unpackhi_ps(rows[2], rows[3]);
  rows[0] = _mm256_shuffle_ps(a, c, 0x44), rows[1] = _mm256_shuffle_ps(a, c, 0xee);
  rows[2] = _mm256_shuffle_ps(b, d, 0x44), rows[3] = _mm256_shuffle_ps(b, d, 0xee);
}

DAU_INLINE void transpose(Vec (&rows)[kLanes]) {
  DAU_UNROLL
  for (int i = 0; i < 4; ++i) {
    const Vec upper = rows[i], lower = rows[i + 4];
    rows[i] = _mm256_permute2f128_ps(upper, lower, 0x20);
    rows[i + 4] = _mm256_permute2f128_ps(upper, lower, 0x31);
  }
  transpose_halves(rows), transpose_halves(rows + 4);
}

// The loads pair the halves, which spares the slowest shuffles.
DAU_INLINE void load_transposed(const float* from, Index pitch, Vec (&columns)[kLanes]) {
  DAU_UNROLL
  for (int i = 0; i < 4; ++i, from = opaque(from + pitch)) {
    columns[i] = _mm256_loadu2_m128(from + 4 * pitch, from);
    columns[i + 4] = _mm256_loadu2_m128(from + 4 * pitch + 4, from + 4);
  }
  transpose_halves(columns), transpose_halves(columns + 4);
}

#else

DAU_INLINE void transpose(Vec (&rows)[kLanes]) {
  DAU_UNROLL
  for (int round = 1; round < kLanes; round *= 2) {
    Vec zipped[kLanes];
    DAU_UNROLL
    for (int i = 0; i < kLanes / 2; ++i) {
      zipped[2 * i] = zip_low(rows[i], rows[i + kLanes / 2]);
      zipped[2 * i + 1] = zip_high(rows[i], rows[i + kLanes / 2]);
    }
    DAU_UNROLL
    for (int i = 0; i < kLanes; ++i) rows[i] = zipped[i];
  }
}

DAU_INLINE void load_transposed(const float* from, Index pitch, Vec (&columns)[kLanes]) {
  DAU_UNROLL
  for (int i = 0; i < kLanes; ++i, from = opaque(from + pitch)) columns[i] = load_unaligned(from);
  transpose(columns);
}

#endif

// Adds the sum over the lanes of a, b, c and d to sums[0..3].
DAU_INLINE void add_lane_sums(Vec a, Vec b, Vec c, Vec d, float* sums) {
  const Vec ac = zip_low(a, c) + zip_high(a, c);
  const Vec bd = zip_low(b, d) + zip_high(b, d);
  *reinterpret_cast<Quad*>(sums) += fold(zip_low(ac, bd) + zip_high(ac, bd));
}

}  // namespace
}  // namespace dau::cpu
