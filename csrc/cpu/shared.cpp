// Layers whose filters share their offsets: a tile is sampled into the cache, and multiplied there.
//
// A block is a run of filters with the same offsets and the same input channels. Its weights are
// the matrix [filters, rows], with a row of samples for each channel and unit.
#include <numeric>

#include "planes.h"

namespace dau::cpu {
namespace {

constexpr int kTilePixels = 256, kTileWidth = 64;
constexpr int kForwardRows = 96, kBackwardRows = 48;  // sampled at once
constexpr int kRangeRows = 384;                       // of one backward task
constexpr int kBandFilters = 32;                      // the fewest worth sampling a tile again
constexpr Index kWaveFloats = 1 << 18;                // blurred input for each thread

// The tiles that waste the least on part-filled vectors and on starting each unit.
std::vector<View> cut_tiles(const Shape& s) {
  const Index parts = ceil_div(s.out_width, kTileWidth);
  const int width = std::min<Index>(s.out_width, ceil_div(s.out_width, 16 * parts) * 16);
  const auto cost = [&](int height) {
    const auto one = [&](Index rows) { return rows ? ceil_div(rows * width, 16) + 1 : 0; };
    return s.out_height / height * one(height) + one(s.out_height % height);
  };
  int height = 1;
  for (int h = 2; h <= s.out_height && h * width <= kTilePixels + kTilePixels / 4; ++h) {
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
  const int channels = s.channels / s.groups, rows = channels * s.units;
  const int filters = s.filters / sharing.blocks, group_blocks = sharing.blocks / s.groups;
  const std::vector<Shift> shifts = locate_units(layer, Index{sharing.blocks} * rows);
  const std::vector<View> tiles = cut_tiles(s);
  const Index tile_pitch = pitch_for(area(tiles[0].tile));
  const Index plane_pitch = pitch_for(area(input_size(s)));

  Shared(const Layer& layer, Sharing sharing) : layer(layer), sharing(sharing) {}

  // In bfloat16 the operands hold two steps of the sum in each word.
  void as_left(float* matrix, Index pitch, Size size) const {
    if (sharing.bfloat16) kernels.pair_columns(matrix, pitch, size);
  }
  void as_right(float* matrix, Index pitch, Size size) const {
    if (sharing.bfloat16) kernels.pair_rows(matrix, pitch, size);
  }
  void multiply(Product product) const {
    if (!sharing.bfloat16) return kernels.multiply(product);
    product.depth = int(ceil_div(product.depth, 2));
    kernels.multiply_paired(product);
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

struct Scratch {
  Buffer planes, blur, samples, sums, weights, versions, grad_planes, by_filter, by_pixel;
};

struct Forward : Shared {
  using Shared::Shared;

  struct Band {
    int block, first, count;  // filters, counted over the whole layer
  };

  Band band_of(int block, Index part, Index parts) const {
    const int first = int(filters * part / parts), end = int(filters * (part + 1) / parts);
    return {block, block * filters + first, end - first};
  }

  void run_tile(Planes<float> blurred, const float* weights, const float* bias, Band band,
                const View& view, Scratch& scratch, float* sums) const {
    const int pixels = int(area(view.tile));
    float* samples = scratch.samples.zeroed_once(kForwardRows * tile_pitch);
    for (int f = 0; f < band.count; ++f) {
      kernels.fill(sums + f * tile_pitch, tile_pitch, bias ? bias[band.first + f] : 0.f);
    }
    for (int first = 0; first < rows; first += kForwardRows) {
      const int count = std::min(kForwardRows, rows - first);
      for (int i = 0; i < count; ++i) {
        kernels.sample(blurred[band.block / group_blocks * channels + (first + i) / s.units], view,
                       shifts[Index{band.block} * rows + first + i], samples + i * tile_pitch);
      }
      as_right(samples, tile_pitch, {count, pixels});
      multiply({weights + band.first * pitch_for(rows) + first / (1 + sharing.bfloat16),
                pitch_for(rows), samples, tile_pitch, sums, tile_pitch, band.count, pixels, count,
                true});
    }
  }

  void run(Images<const float> inputs, const float* bias, Images<float> outputs) const {
    std::vector<Scratch> scratch(layer.threads);
    Buffer weight_buffer, blurred_buffer;
    float* weights = weight_buffer.reserve(s.filters * pitch_for(rows));
    kernels.copy(layer.weight, rows, {s.filters, rows}, weights, pitch_for(rows));
    as_left(weights, pitch_for(rows), {s.filters, rows});

    // A wave of images is blurred, and then sampled while it is still near.
    const Index image_floats = s.channels * plane_pitch;
    const Index tasks = Index(tiles.size()) * sharing.blocks;
    const Index wave = std::min<Index>(s.batch, std::max(kWaveFloats * layer.threads / image_floats,
                                                         ceil_div(2 * layer.threads, tasks)));
    const Index runs = ceil_div(s.channels, kChannelsAtOnce);
    float* blurred = blurred_buffer.reserve(wave * image_floats);
    for (Index start = 0; start < s.batch; start += wave) {
      const Index images = std::min(wave, s.batch - start);
      parallel_for(images * runs, layer.threads, [&](Index task, int thread) {
        const int first = int(task % runs) * kChannelsAtOnce;
        const int count = std::min(kChannelsAtOnce, s.channels - first);
        float* targets = blurred + task / runs * image_floats + first * plane_pitch;
        if (!has_blur(layer)) {
          return inputs.copy_to(kernels, start + task / runs, first, count, {targets, plane_pitch});
        }
        const auto sources =
            inputs.read(kernels, start + task / runs, first, count, scratch[thread].planes);
        for (int i = 0; i < count; ++i) {
          filter_plane(layer, sources[i], layer.blur, layer.blur, scratch[thread].blur,
                       targets + i * plane_pitch);
        }
      });
      // The last tiles would leave threads idle, so those share their filters, and sample again.
      const Index spare = images * tasks % layer.threads, whole = images * tasks - spare;
      const Index helpers = spare ? layer.threads / spare : 1;
      const Index parts = std::clamp<Index>(filters / kBandFilters, 1, helpers);
      parallel_for(whole + spare * parts, layer.threads, [&](Index index, int thread) {
        const Index task = index < whole ? index : whole + (index - whole) / parts;
        const Index image = task / tasks;
        const int block = int(task % sharing.blocks);
        const Band band =
            index < whole ? band_of(block, 0, 1) : band_of(block, (index - whole) % parts, parts);
        const View& view = tiles[task % tasks / sharing.blocks];
        float* sums = scratch[thread].sums.reserve(filters * tile_pitch);
        run_tile({blurred + image * image_floats, plane_pitch}, weights, bias, band, view,
                 scratch[thread], sums);
        for_runs(view, [&](Index from, Index pixel, int count) {
          float* target = outputs.at(start + image, band.first, pixel);
          if (outputs.channels_last) {
            kernels.transpose(sums + from, tile_pitch, {band.count, count}, target, s.filters);
          } else {
            kernels.copy(sums + from, tile_pitch, {band.count, count}, target, area(outputs.size));
          }
        });
      });
    }
  }
};

// A task owns a range of channels for a share of the images, so no two write the same sums.
struct Backward : Shared {
  const Gradients& g;
  const Index filter_pitch = pitch_for(filters), all_rows = Index{sharing.blocks} * rows;
  const int shares = std::gcd(s.batch, layer.threads);
  Buffer weight_sums;  // [shares, blocks, rows, filters]
  std::vector<float> offset_sums = std::vector<float>(shares * all_rows * 2);

  Backward(const Layer& layer, Sharing sharing, const Gradients& g)
      : Shared(layer, sharing), g(g) {}

  struct Task {
    int share, group, first, count;  // channels, counted within the group
    float *weights, *weight_sums;
    Planes<float> versions, grad_planes;
  };

  // The output's gradient on a tile, as the right operand of both products.
  void read_grad(Index image, int block, const View& view, float* by_filter,
                 float* by_pixel) const {
    const auto grads = outputs_at(s, g.grad_output, g.grad_is_channels_last);
    const int pixels = int(area(view.tile));
    for_runs(view, [&](Index to, Index pixel, int count) {
      const float* source = grads.at(image, block * filters, pixel);
      if (grads.channels_last) {
        kernels.copy(source, s.filters, {count, filters}, by_pixel + to * filter_pitch,
                     filter_pitch);
      } else {
        kernels.copy(source, area(grads.size), {filters, count}, by_filter + to, tile_pitch);
      }
    });
    if (grads.channels_last) {
      kernels.transpose(by_pixel, filter_pitch, {pixels, filters}, by_filter, tile_pitch);
    } else {
      kernels.transpose(by_filter, tile_pitch, {filters, pixels}, by_pixel, filter_pitch);
    }
    as_right(by_filter, tile_pitch, {filters, pixels});
    as_right(by_pixel, filter_pitch, {pixels, filters});
  }

  void run_tile(const Task& task, Index image, int own_block, const View& view, Scratch& scratch) {
    const int block = task.group * group_blocks + own_block, pixels = int(area(view.tile));
    const int task_rows = task.count * s.units;
    float* by_filter = scratch.by_filter.zeroed_once(filters * tile_pitch);
    float* by_pixel = scratch.by_pixel.zeroed_once(tile_pitch * filter_pitch);
    float* grad_samples = scratch.sums.reserve(kBackwardRows * tile_pitch);
    float* samples = scratch.samples.reserve(kBackwardRows * tile_pitch);
    read_grad(image, block, view, by_filter, by_pixel);
    for (int first = 0; first < task_rows; first += kBackwardRows) {
      const int count = std::min(kBackwardRows, task_rows - first);
      const Index row = Index{block} * rows + task.first * s.units + first;
      multiply({task.weights + (Index{own_block} * task_rows + first) * filter_pitch, filter_pitch,
                by_filter, tile_pitch, grad_samples, tile_pitch, count, pixels, filters, false});
      for (int i = 0; i < count; ++i) {
        const int channel = (first + i) / s.units;
        const float* grad = grad_samples + i * tile_pitch;
        if (g.grad_input)
          kernels.scatter(grad, view, shifts[row + i], 1, task.grad_planes[channel]);
        if (!g.grad_weight) continue;
        const Sample sum = correlate_unit(layer, g, {task.versions[channel], plane_pitch}, view,
                                          shifts[row + i], grad, samples + i * tile_pitch);
        float* slopes = &offset_sums[(task.share * all_rows + row + i) * 2];
        slopes[0] += sum.slope_y, slopes[1] += sum.slope_x;
      }
      if (!g.grad_weight) continue;
      as_left(samples, tile_pitch, {count, pixels});
      multiply({samples, tile_pitch, by_pixel, filter_pitch, task.weight_sums + row * filter_pitch,
                filter_pitch, count, filters, pixels, true});
    }
  }

  void run_image(const Task& task, Index image, Scratch& scratch) {
    const auto inputs = inputs_at(s, g.input, g.input_is_channels_last);
    const auto grad_inputs = inputs_at(s, g.grad_input, g.input_is_channels_last);
    const int start = task.group * channels + task.first;
    const bool blurs = has_blur(layer);
    if (g.grad_weight && !blurs) inputs.copy_to(kernels, image, start, task.count, task.versions);
    for (int first = 0; g.grad_weight && blurs && first < task.count; first += kChannelsAtOnce) {
      const int count = std::min(kChannelsAtOnce, task.count - first);
      const auto sources = inputs.read(kernels, image, start + first, count, scratch.planes);
      for (int i = 0; i < count; ++i) {
        filter_versions(layer, g, sources[i], scratch.blur,
                        {task.versions[first + i], plane_pitch});
      }
    }
    if (g.grad_input) kernels.fill(task.grad_planes.data, task.count * plane_pitch, 0);
    for (const View& view : tiles) {
      for (int block = 0; block < group_blocks; ++block)
        run_tile(task, image, block, view, scratch);
    }
    if (g.grad_input && !blurs && grad_inputs.channels_last) {
      return grad_inputs.commit(kernels, image, start, task.count, task.grad_planes);
    }
    for (int first = 0; g.grad_input && first < task.count; first += kChannelsAtOnce) {
      const int count = std::min(kChannelsAtOnce, task.count - first);
      const auto targets = grad_inputs.place(image, start + first, count, scratch.planes);
      for (int i = 0; i < count; ++i) {
        filter_plane(layer, task.grad_planes[first + i], layer.blur, layer.blur, scratch.blur,
                     targets[i]);
      }
      grad_inputs.commit(kernels, image, start + first, count, targets);
    }
  }

  void run_task(Task task, Scratch& scratch) {
    const int task_rows = task.count * s.units, versions = version_count(g);
    task.weights = scratch.weights.reserve(Index{group_blocks} * task_rows * filter_pitch);
    task.versions = {scratch.versions.reserve(task.count * versions * plane_pitch),
                     versions * plane_pitch};
    task.grad_planes = {scratch.grad_planes.reserve(task.count * plane_pitch), plane_pitch};
    for (int own = 0; own < group_blocks; ++own) {
      const Index block = task.group * group_blocks + own, row = task.first * s.units;
      float* weights = task.weights + own * task_rows * filter_pitch;
      kernels.transpose(layer.weight + block * filters * rows + row, rows, {filters, task_rows},
                        weights, filter_pitch);
      as_left(weights, filter_pitch, {task_rows, filters});
      kernels.fill(task.weight_sums + (block * rows + row) * filter_pitch, task_rows * filter_pitch,
                   0);
    }
    for (Index image = task.share; image < s.batch; image += shares) {
      run_image(task, image, scratch);
    }
  }

  void run() {
    const Index share_floats = all_rows * filter_pitch, helpers = layer.threads / shares;
    const Index wanted = ceil_div(ceil_div(rows, kRangeRows) * s.groups, helpers) * helpers;
    const int range = int(ceil_div(channels, ceil_div(wanted, s.groups)));
    const Index ranges = ceil_div(channels, range);
    float* sums = weight_sums.reserve(shares * share_floats);
    std::vector<Scratch> scratch(layer.threads);
    parallel_for(s.groups * ranges * shares, layer.threads, [&](Index index, int thread) {
      Task task{};
      task.share = int(index % shares), task.group = int(index / shares / ranges);
      task.first = int(index / shares % ranges) * range;
      task.count = std::min(range, channels - task.first);
      task.weight_sums = sums + task.share * share_floats;
      run_task(task, scratch[thread]);
    });
    if (!g.grad_weight) return;
    const Index bands = ceil_div(rows, kChannelsAtOnce);
    parallel_for(sharing.blocks * bands, layer.threads, [&](Index task, int) {
      const Index block = task / bands, first = task % bands * kChannelsAtOnce;
      const Index row = block * rows + first,
                  count = std::min<Index>(kChannelsAtOnce, rows - first);
      float* total = sums + row * filter_pitch;
      for (int share = 1; share < shares; ++share) {
        for (Index i = 0; i < count * filter_pitch; ++i)
          total[i] += total[share * share_floats + i];
      }
      kernels.transpose(total, filter_pitch, {int(count), filters},
                        g.grad_weight + block * filters * rows + first, rows);
      for (Index i = 2 * row; i < 2 * (row + count); ++i) {
        g.grad_offset[i] = 0;
        for (int share = 0; share < shares; ++share) {
          g.grad_offset[i] += offset_sums[share * all_rows * 2 + i];
        }
      }
    });
  }
};

}  // namespace

void shared_forward(const Layer& layer, Sharing sharing, const float* input, const float* bias,
                    float* output, bool channels_last) {
  const Shape& s = layer.shape;
  Forward(layer, sharing)
      .run(inputs_at(s, input, channels_last), bias, outputs_at(s, output, channels_last));
}

void shared_backward(const Layer& layer, Sharing sharing, const Gradients& gradients) {
  Backward(layer, sharing, gradients).run();
}

}  // namespace dau::cpu
