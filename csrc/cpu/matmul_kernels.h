// A matrix multiply for operands that are already in the cache. Included by kernels.cpp alone.
#pragma once

#include "simd.h"

namespace dau::cpu {
namespace {

constexpr int kBlockRows = 6, kBlockVectors = kLanes == 16 ? 4 : 2;

template <bool kPaired>
DAU_INLINE void add_product(Vec& sum, Vec a, Vec b) {
#if defined(DAU_AVX512) && defined(DAU_HAS_BFLOAT16)
  if (kPaired) {
    asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return;
  }
#endif
  multiply_add(sum, a, b);
}

template <bool kPaired, int kRows, int kVectors>
void multiply_block(const Product& p, int row, int column) {
  const float* a[kRows];
  Vec sums[kRows][kVectors];
  float* const c = p.c + row * p.c_pitch + column;
  DAU_UNROLL
  for (int i = 0; i < kRows; ++i) {
    a[i] = p.a + (row + i) * p.a_pitch;
    DAU_UNROLL
    for (int j = 0; j < kVectors; ++j) {
      sums[i][j] = p.accumulate ? load(c + i * p.c_pitch + j * kLanes) : Vec{};
    }
  }
  const float* b = p.b + column;
  const Index depth = p.depth, b_pitch = p.b_pitch;
  for (Index k = 0; k < depth; ++k, b += b_pitch) {
    Vec right[kVectors];
    DAU_UNROLL
    for (int j = 0; j < kVectors; ++j) right[j] = load(b + j * kLanes);
    DAU_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Vec left = Vec(*reinterpret_cast<const Word*>(a[i] + k) - Bits{});
      DAU_UNROLL
      for (int j = 0; j < kVectors; ++j) add_product<kPaired>(sums[i][j], left, right[j]);
    }
  }
  const Index c_pitch = p.c_pitch;
  DAU_UNROLL
  for (int i = 0; i < kRows; ++i) {
    DAU_UNROLL
    for (int j = 0; j < kVectors; ++j) store(c + i * c_pitch + j * kLanes, sums[i][j]);
  }
}

template <bool kPaired, int kVectors>
void multiply_panel(const Product& p, int column, int vectors) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors) return multiply_panel<kPaired, kVectors - 1>(p, column, vectors);
  }
  for (int row = 0; row < p.rows;) {
    const int left = p.rows - row;
    if (left >= kBlockRows && left != 8) {
      multiply_block<kPaired, kBlockRows, kVectors>(p, row, column), row += kBlockRows;
    } else if (left >= 4) {
      multiply_block<kPaired, 4, kVectors>(p, row, column), row += 4;
    } else if (left >= 2) {
      multiply_block<kPaired, 2, kVectors>(p, row, column), row += 2;
    } else {
      multiply_block<kPaired, 1, kVectors>(p, row, column), row += 1;
    }
  }
}

template <bool kPaired>
void multiply(const Product& p) {
  int vectors = (p.columns + kLanes - 1) / kLanes, column = 0;
  // Even panels: a last one of a single vector would leave the multipliers waiting.
  for (int panels = (vectors + kBlockVectors - 1) / kBlockVectors; panels > 0; --panels) {
    const int taken = (vectors + panels - 1) / panels;
    multiply_panel<kPaired, kBlockVectors>(p, column, taken);
    vectors -= taken, column += taken * kLanes;
  }
}

// Rounds two floats to bfloat16, and puts them into one word.
DAU_INLINE Vec paired(Vec low, Vec high) {
  return Vec((Bits(low) + 0x8000) >> 16 | ((Bits(high) + 0x8000) & 0xffff0000));
}

void pair_rows(const float* source, Index pitch, Size size, float* target) {
  for (int y = 0; y < size.height; y += 2) {
    for (int x = 0; x < size.width; x += kLanes) {
      const float* from = source + y * pitch + x;
      store(target + y / 2 * pitch + x,
            paired(load(from), y + 1 < size.height ? load(from + pitch) : Vec{}));
    }
  }
}

void pair_columns(const float* source, Index pitch, Size size, float* target) {
  const int whole = size.width / (2 * kLanes) * 2 * kLanes;
  const Mask first = inside(whole, size.width), second = inside(whole + kLanes, size.width);
  for (int y = 0; y < size.height; ++y, source += pitch, target += pitch) {
    const auto put = [&](int x, Vec a, Vec b) {
      store(target + x / 2, paired(evens(a, b), odds(a, b)));
    };
    for (int x = 0; x < whole; x += 2 * kLanes) {
      put(x, load_unaligned(source + x), load_unaligned(source + x + kLanes));
    }
    if (whole < size.width) {
      put(whole, load(source + whole, first), load(source + whole + kLanes, second));
    }
  }
}

}  // namespace
}  // namespace dau::cpu
