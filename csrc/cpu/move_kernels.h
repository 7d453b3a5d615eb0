// Copies and transposes between float32 and bfloat16 matrices. Included by kernels.cpp alone.
#pragma once

#include "simd.h"

namespace dau::cpu {
namespace {

struct BFloat16 {
  std::uint16_t bits;
};
typedef std::uint16_t Halves __attribute__((vector_size(kLanes * 2), may_alias, aligned(2)));

DAU_INLINE Vec widened(Halves value) {
#if defined(DAU_AVX512)  // the compiler would convert each half of the vector by itself
  return Vec(Bits(_mm512_cvtepu16_epi32(__m256i(value))) << 16);
#elif defined(DAU_AVX2)
  return Vec(Bits(_mm256_cvtepu16_epi32(__m128i(value))) << 16);
#else
  return Vec(__builtin_convertvector(value, Bits) << 16);
#endif
}

// To the nearest even, as torch rounds.
DAU_INLINE Halves narrowed(Vec value) {
  const Bits bits = Bits(value), rounded = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  return __builtin_convertvector(value == value ? rounded : Bits{} + 0x7fc0, Halves);
}

DAU_INLINE Vec load_unaligned(const BFloat16* from) {
  return widened(*reinterpret_cast<const Halves*>(from));
}
DAU_INLINE void store_unaligned(BFloat16* to, Vec value) {
  *reinterpret_cast<Halves*>(to) = narrowed(value);
}

// The first `count` lanes, which may be more than there are.
DAU_INLINE Vec load_first(const float* from, int count) { return load(from, inside(0, count)); }
DAU_INLINE void store_first(float* to, int count, Vec value) { store(to, inside(0, count), value); }

DAU_INLINE Vec load_first(const BFloat16* from, int count) {
#if defined(DAU_AVX512)
  return widened(Halves(_mm256_maskz_loadu_epi16(inside(0, count), from)));
#else
  Halves value{};
  for (int lane = 0; lane < smaller(count, kLanes); ++lane) value[lane] = from[lane].bits;
  return widened(value);
#endif
}

DAU_INLINE void store_first(BFloat16* to, int count, Vec value) {
  const Halves halves = narrowed(value);
#if defined(DAU_AVX512)
  _mm256_mask_storeu_epi16(to, inside(0, count), __m256i(halves));
#else
  for (int lane = 0; lane < smaller(count, kLanes); ++lane) to[lane].bits = halves[lane];
#endif
}

DAU_INLINE void load_transposed(const BFloat16* from, Index pitch, Vec (&columns)[kLanes]) {
  DAU_UNROLL
  for (int i = 0; i < kLanes; ++i, from = opaque(from + pitch)) columns[i] = load_unaligned(from);
  transpose(columns);
}

template <class From, class To>
DAU_INLINE void transpose_block(const From* from, Index from_pitch, int height, int width, To* to,
                                Index to_pitch) {
  Vec block[kLanes];
  if (height >= kLanes && width >= kLanes) {
    load_transposed(from, from_pitch, block);
    DAU_UNROLL
    for (int i = 0; i < kLanes; ++i, to = opaque(to + to_pitch)) store_unaligned(to, block[i]);
    return;
  }
  DAU_UNROLL
  for (int i = 0; i < kLanes; ++i, from = opaque(from + from_pitch)) {
    block[i] = i < height ? load_first(from, width) : Vec{};
  }
  transpose(block);
  DAU_UNROLL
  for (int i = 0; i < kLanes; ++i, to = opaque(to + to_pitch)) {
    if (i < width) store_first(to, height, block[i]);
  }
}

// Goes along the longer side in squares of whole cache lines, and fetches ahead the short rows,
// which the hardware would not.
template <class From, class To>
void transpose_as(const From* source, Index source_pitch, Size size, To* target,
                  Index target_pitch) {
  constexpr int kLine = 16;
  const bool is_tall = size.height > size.width;
  const int along = larger(size.height, size.width), across = smaller(size.height, size.width);
  for (int i = 0; i < along; i += kLine) {
    for (int j = 0; j < across; j += kLine) {
      for (int ahead = i + 2 * kLine; ahead < smaller(along, i + 3 * kLine); ++ahead) {
        __builtin_prefetch(is_tall ? static_cast<const void*>(source + ahead * source_pitch + j)
                                   : target + ahead * target_pitch + j);
      }
      for (int a = i; a < smaller(along, i + kLine); a += kLanes) {
        for (int b = j; b < smaller(across, j + kLine); b += kLanes) {
          const int y = is_tall ? a : b, x = is_tall ? b : a;
          transpose_block(source + y * source_pitch + x, source_pitch, size.height - y,
                          size.width - x, target + x * target_pitch + y, target_pitch);
        }
      }
    }
  }
}

template <class From, class To>
void copy_as(const From* source, Index source_pitch, Size size, To* target, Index target_pitch) {
  const int whole = size.width / kLanes * kLanes, rest = size.width - whole;
  for (int y = 0; y < size.height; ++y, source += source_pitch, target += target_pitch) {
    for (int x = 0; x < whole; x += kLanes) store_unaligned(target + x, load_unaligned(source + x));
    if (rest) store_first(target + whole, rest, load_first(source + whole, rest));
  }
}

template <class Move>
DAU_INLINE void with_types(Source source, Target target, Move move) {
  const auto floats = static_cast<const float*>(source.data);
  if (source.bfloat16) {
    move(static_cast<const BFloat16*>(source.data), static_cast<float*>(target.data));
  } else if (target.bfloat16) {
    move(floats, static_cast<BFloat16*>(target.data));
  } else {
    move(floats, static_cast<float*>(target.data));
  }
}

void transpose_matrix(Source source, Size size, Target target) {
  with_types(source, target,
             [&](auto from, auto to) { transpose_as(from, source.pitch, size, to, target.pitch); });
}

void copy(Source source, Size size, Target target) {
  with_types(source, target,
             [&](auto from, auto to) { copy_as(from, source.pitch, size, to, target.pitch); });
}

void pair_both_ways(Source source, Size size, Target down, Target across) {
  const auto joined = [](Vec low, Vec high) { return Vec(Bits(low) >> 16 | Bits(high)); };
  for (int y = 0; y < size.height; y += kLanes) {
    for (int x = 0; x < size.width; x += 2 * kLanes) {
      const int height = size.height - y, width = size.width - x;
      const BFloat16* from = static_cast<const BFloat16*>(source.data) + y * source.pitch + x;
      float* to = static_cast<float*>(down.data) + y / 2 * down.pitch + x;
      Vec words[kLanes], left[2], right[2];
      DAU_UNROLL
      for (int i = 0; i < kLanes; ++i, from = opaque(from + source.pitch)) {
        __builtin_prefetch(from + kLanes * source.pitch);
        left[i % 2] = i < height ? load_first(from, width) : Vec{};
        right[i % 2] = i < height ? load_first(from + kLanes, width - kLanes) : Vec{};
        words[i] = joined(evens(left[i % 2], right[i % 2]), odds(left[i % 2], right[i % 2]));
        if (i % 2 == 0 || i > height) continue;
        store_first(to, width, joined(left[0], left[1]));
        store_first(to + kLanes, width - kLanes, joined(right[0], right[1]));
        to = opaque(to + down.pitch);
      }
      transpose(words);
      to = static_cast<float*>(across.data) + x / 2 * across.pitch + y;
      DAU_UNROLL
      for (int i = 0; i < kLanes; ++i, to = opaque(to + across.pitch)) {
        if (2 * i < width) store_first(to, height, words[i]);
      }
    }
  }
}

void fill(float* target, Index count, float value) {
  for (Index i = 0; i < count; ++i) target[i] = value;
}

}  // namespace
}  // namespace dau::cpu
