// Layers whose filters share their offsets: a tile is sampled into the cache, and multiplied there.
//
// A block is a run of filters with the same offsets and the same input channels. Its weights are
// the matrix [filters, rows], with a row of samples for each channel and unit.
#pragma once

#include "planes.h"

namespace dau::cpu {

constexpr int kTileWidth = 64;

// The tiles of at most `most_pixels` that waste the least on part-filled vectors and on starting
// each unit.
inline std::vector<View> cut_tiles(const Shape& s, int most_pixels) {
  const Index parts = ceil_div(s.out_width, kTileWidth);
  const int width = std::min<Index>(s.out_width, ceil_div(s.out_width, 16 * parts) * 16);
  const auto cost = [&](int height) {
    const auto one = [&](Index rows) { return rows ? ceil_div(rows * width, 16) + 1 : 0; };
    return s.out_height / height * one(height) + one(s.out_height % height);
  };
  int height = 1;
  for (int h = 2; h <= s.out_height && h * width <= most_pixels; ++h) {
    if (cost(h) < cost(height)) height = h;
  }
  std::vector<View> tiles;
  View view = whole_view(s);
  for (view.top = 0; view.top < s.out_height; view.top += height) {
    for (view.left = 0; view.left < s.out_width; view.left += width) {
      view.tile = {std::min(height, s.out_height - view.top),
                   std::min(width, s.out_width - view.left)};
      tiles.push_back(view);
    }
  }
  return tiles;
}

struct Shared {
  const Layer& layer;
  const Shape& s = layer.shape;
  const Kernels& kernels = *layer.kernels;
  const Sharing sharing;
  const std::vector<View> tiles;
  const int channels = s.channels / s.groups, rows = channels * s.units;
  const int filters = s.filters / sharing.blocks, group_blocks = sharing.blocks / s.groups;
  const std::vector<Shift> shifts = locate_units(layer, Index{sharing.blocks} * rows);
  const int tile_images;  // small images lie side by side in a tile, which then fills its vectors
  const Index tile_pitch = pitch_for(tile_images * area(tiles[0].tile));
  const Index plane_pitch = pitch_for(area(input_size(s)));

  Shared(const Layer& layer, Sharing sharing, int tile_pixels, int max_images = 1)
      : layer(layer),
        sharing(sharing),
        tiles(cut_tiles(s, tile_pixels)),
        tile_images(int(std::clamp<Index>(tile_pixels / area(output_size(s)), 1, max_images))) {}

  // In bfloat16 the operands hold two steps of the sum in each word.
  Index words(Index depth) const { return sharing.bfloat16 ? ceil_div(depth, 2) : depth; }

  void multiply(Product product) const {
    product.depth = int(words(product.depth));
    (sharing.bfloat16 ? kernels.multiply_paired : kernels.multiply)(product);
  }

  // Calls visit(pixel in the tile, pixel in the image, count) for each unbroken run of a tile.
  template <class Visit>
  void for_runs(const View& view, Visit visit) const {
    const int height = view.tile.width == s.out_width ? view.tile.height : 1;
    for (Index y = 0; y < view.tile.height; y += height) {
      visit(y * view.tile.width, (view.top + y) * s.out_width + view.left,
            height * view.tile.width);
    }
  }
};

}  // namespace dau::cpu
