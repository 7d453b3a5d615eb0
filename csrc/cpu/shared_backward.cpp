// The backward pass with shared offsets.
#include <numeric>

#include "shared.h"

namespace dau::cpu {
namespace {

// The tiles set the order of the sums, so a released run resumes exactly only with this size.
constexpr int kTilePixels = 320;
constexpr int kBackwardRows = 48;  // sampled at once
constexpr int kRangeRows = 384;    // of one task

struct Scratch {
  Buffer planes, blur, samples, sums, weights, versions, grad_planes, by_filter, by_pixel;
};

// A task owns a range of channels for a share of the images, so no two write the same sums.
struct Backward : Shared {
  const Gradients& g;
  const Index filter_pitch = pitch_for(filters), all_rows = Index{sharing.blocks} * rows;
  const int shares = std::gcd(s.batch, layer.threads);
  Buffer weight_sums;  // [shares, blocks, rows, filters]
  std::vector<float> offset_sums = std::vector<float>(shares * all_rows * 2);

  Backward(const Layer& layer, Sharing sharing, const Gradients& g)
      : Shared(layer, sharing, kTilePixels), g(g) {}

  void as_left(float* matrix, Index pitch, Size size) const {
    if (sharing.bfloat16) kernels.pair_columns(matrix, pitch, size, matrix);
  }
  void as_right(float* matrix, Index pitch, Size size) const {
    if (sharing.bfloat16) kernels.pair_rows(matrix, pitch, size, matrix);
  }

  struct Task {
    int share, group, first, count;  // channels, counted within the group
    float *weights, *weight_sums;
    Planes<float> versions, grad_planes;
  };

  // The output's gradient on a tile, as the right operand of both products.
  void read_grad(Index image, int block, const View& view, float* by_filter,
                 float* by_pixel) const {
    const auto grads = outputs_at(s, g.grad_output);
    const int pixels = int(area(view.tile));
    const bool splits_no_pair = view.tile.width == s.out_width || view.tile.width % 2 == 0;
    if (sharing.bfloat16 && grads.bfloat16 && splits_no_pair) {
      return for_runs(view, [&](Index to, Index pixel, int count) {
        const Source source = grads.at(image, block * filters, pixel);
        const Target filter_pairs{by_filter + to, tile_pitch};
        const Target pixel_pairs{by_pixel + to / 2 * filter_pitch, filter_pitch};
        if (grads.channels_last) {
          kernels.pair_both_ways(source, {count, filters}, pixel_pairs, filter_pairs);
        } else {
          kernels.pair_both_ways(source, {filters, count}, filter_pairs, pixel_pairs);
        }
      });
    }
    for_runs(view, [&](Index to, Index pixel, int count) {
      const Source source = grads.at(image, block * filters, pixel);
      if (grads.channels_last) {
        kernels.copy(source, {count, filters}, {by_pixel + to * filter_pitch, filter_pitch});
      } else {
        kernels.copy(source, {filters, count}, {by_filter + to, tile_pitch});
      }
    });
    if (grads.channels_last) {
      kernels.transpose({by_pixel, filter_pitch}, {pixels, filters}, {by_filter, tile_pitch});
    } else {
      kernels.transpose({by_filter, tile_pitch}, {filters, pixels}, {by_pixel, filter_pitch});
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
        if (g.grad_input.data)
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
    const auto inputs = inputs_at(s, g.input);
    const auto grad_inputs = inputs_at(s, g.grad_input);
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
    if (g.grad_input.data) kernels.fill(task.grad_planes.data, task.count * plane_pitch, 0);
    for (const View& view : tiles) {
      for (int block = 0; block < group_blocks; ++block)
        run_tile(task, image, block, view, scratch);
    }
    if (g.grad_input.data && !blurs && !grad_inputs.is_planar_float()) {
      return grad_inputs.commit(kernels, image, start, task.count, task.grad_planes);
    }
    for (int first = 0; g.grad_input.data && first < task.count; first += kChannelsAtOnce) {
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
      kernels.transpose({layer.weight + block * filters * rows + row, rows}, {filters, task_rows},
                        {weights, filter_pitch});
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
      kernels.transpose({total, filter_pitch}, {int(count), filters},
                        {g.grad_weight + block * filters * rows + first, rows});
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

void shared_backward(const Layer& layer, Sharing sharing, const Gradients& gradients) {
  Backward(layer, sharing, gradients).run();
}

}  // namespace dau::cpu
