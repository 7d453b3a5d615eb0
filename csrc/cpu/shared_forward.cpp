// The forward pass with shared offsets. Each output sums its rows in order, however the work is
// cut.
#include "shared.h"

namespace dau::cpu {
namespace {

constexpr int kTilePixels = 256;
constexpr int kDepth = 128;        // words of the sum, in one multiply
constexpr int kPairedAtOnce = 16;  // rows, while they are in L1
constexpr int kRowsAhead = 8;      // of the one being sampled, when their pixels are fetched
constexpr int kBandFilters = 32;   // the fewest worth sampling a tile again
constexpr int kPackedAtOnce = 32;  // filters
constexpr int kReadAtOnce = 2 * kChannelsAtOnce;  // a cache line of bfloat16
constexpr Index kMaxFloatsAlone = 1 << 20;

// Asks for the rows that a unit will read for a tile, which are too short for the hardware to see.
void fetch_ahead(const float* plane, const View& view, const Shift& shift) {
  const Index top = Index{view.top} * view.stride.height + shift.dy;
  const Index left = Index{view.left} * view.stride.width + shift.dx;
  const Index bottom =
      std::min<Index>(top + view.tile.height * view.stride.height + 1, view.plane.height);
  const Index right =
      std::min<Index>(left + view.tile.width * view.stride.width + 1, view.plane.width);
  for (Index y = std::max<Index>(top, 0); y < bottom; ++y) {
    for (Index x = std::max<Index>(left, 0); x < right; x += 16) {
      __builtin_prefetch(plane + y * view.plane.width + x);
      asm volatile("");  // or GCC finds the function to have no effect, and drops it
    }
  }
}

struct Scratch {
  Buffer image, planes, blur, unpaired, samples, sums;
};

struct ImageRange {
  Index first;
  int count;
};

struct Band {
  int block, first, count;  // filters, counted over the whole layer
};

struct Forward : Shared {
  const Images<const void> inputs;
  const float* const bias;
  const Images<void> outputs;
  const int depth = int(std::min<Index>(kDepth, words(rows)));
  const int slice_rows = sharing.bfloat16 ? 2 * depth : depth;
  const Index weight_pitch = ceil_div(depth, 16) * 16;
  const Index tasks = Index(tiles.size()) * sharing.blocks;  // of one image
  Buffer packed;
  float* const weights = packed.reserve(ceil_div(rows, slice_rows) * s.filters * weight_pitch);
  std::vector<Scratch> scratches = std::vector<Scratch>(layer.threads);

  Forward(const Layer& layer, Sharing sharing, Input input, const float* bias, Output output)
      : Shared(layer, sharing, kTilePixels, std::max(1, layer.shape.batch / layer.threads)),
        inputs(inputs_at(s, input)),
        bias(bias),
        outputs(outputs_at(s, output)) {}

  float* weights_at(int first_row, Index filter) const {
    return weights + (Index{first_row / slice_rows} * s.filters + filter) * weight_pitch;
  }

  // In the order in which a tile reads them, so that the hardware fetches them ahead.
  void pack_weights() {
    parallel_for(ceil_div(s.filters, kPackedAtOnce), layer.threads, [&](Index task, int) {
      const Index end = std::min<Index>(s.filters, (task + 1) * kPackedAtOnce);
      for (Index filter = task * kPackedAtOnce; filter < end; ++filter) {
        for (int first = 0; first < rows; first += slice_rows) {
          const float* from = layer.weight + filter * rows + first;
          const Size size{1, std::min(slice_rows, rows - first)};
          if (sharing.bfloat16) {
            kernels.pair_columns(from, 0, size, weights_at(first, filter));
          } else {
            kernels.copy({from, 0}, size, {weights_at(first, filter), 0});
          }
        }
      }
    });
  }

  void read_channels(Index image, int first, int count, Planes<float> planes, Scratch& scratch) {
    if (!has_blur(layer)) return inputs.copy_to(kernels, image, first, count, planes);
    for (int done = 0; done < count; done += kChannelsAtOnce) {
      const int some = std::min(kChannelsAtOnce, count - done);
      const auto sources = inputs.read(kernels, image, first + done, some, scratch.planes);
      for (int i = 0; i < some; ++i) {
        filter_plane(layer, sources[i], layer.blur, layer.blur, scratch.blur, planes[done + i]);
      }
    }
  }

  bool is_read_in_place() const { return inputs.is_planar_float() && !has_blur(layer); }

  void sample_rows(Planes<const float> planes, int images, int block, int first, int count,
                   const View& view, float* samples) const {
    const Shift* const units = &shifts[Index{block} * rows];
    // The next group's planes and units follow this one's.
    const Index known_rows = group_blocks == 1 ? Index{sharing.blocks - block} * rows : rows;
    for (int image = 0; image < images; ++image) {
      const Planes<const float> own{planes[image * s.channels + block / group_blocks * channels],
                                    planes.pitch};
      float* target = samples + image * area(view.tile);
      for (int row = first; row < first + count; ++row, target += tile_pitch) {
        if (const int next = row + kRowsAhead; next < known_rows && tiles.size() > 1) {
          fetch_ahead(own[next / s.units], view, units[next]);
        }
        kernels.sample(own[row / s.units], view, units[row], target);
      }
    }
  }

  void run_tile(ImageRange images, Planes<const float> planes, Band band, const View& view,
                Scratch& scratch) const {
    const int pixels = int(images.count * area(view.tile));
    float* samples = scratch.samples.zeroed_once(depth * tile_pitch);
    float* unpaired = scratch.unpaired.zeroed_once(kPairedAtOnce * tile_pitch);
    float* sums = scratch.sums.reserve(filters * tile_pitch);
    for (int f = 0; bias && f < band.count; ++f) {
      kernels.fill(sums + f * tile_pitch, tile_pitch, bias[band.first + f]);
    }
    for (int first = 0; first < rows; first += slice_rows) {
      const int count = std::min(slice_rows, rows - first);
      if (!sharing.bfloat16) {
        sample_rows(planes, images.count, band.block, first, count, view, samples);
      }
      for (int done = 0; sharing.bfloat16 && done < count; done += kPairedAtOnce) {
        const int some = std::min(kPairedAtOnce, count - done);
        sample_rows(planes, images.count, band.block, first + done, some, view, unpaired);
        kernels.pair_rows(unpaired, tile_pitch, {some, pixels}, samples + done / 2 * tile_pitch);
      }
      multiply({weights_at(first, band.first), weight_pitch, samples, tile_pitch, sums, tile_pitch,
                band.count, pixels, count, bias || first > 0});
    }
    for (int image = 0; image < images.count; ++image, sums += area(view.tile)) {
      for_runs(view, [&](Index from, Index pixel, int count) {
        outputs.write(kernels, images.first + image, band.first, pixel, {sums + from, tile_pitch},
                      {band.count, count});
      });
    }
  }

  void run_task(ImageRange images, Planes<const float> planes, Index task, Index part, Index parts,
                Scratch& scratch) const {
    const int block = int(task % sharing.blocks);
    const int first = int(filters * part / parts), end = int(filters * (part + 1) / parts);
    run_tile(images, planes, {block, block * filters + first, end - first},
             tiles[task / sharing.blocks], scratch);
  }

  // The planes then stay in the cache of the core that wrote them.
  void run_alone(ImageRange images, Scratch& scratch) {
    Planes<const float> planes = inputs.in_place(images.first, 0);
    if (!is_read_in_place()) {
      const Planes<float> copy{scratch.image.reserve(tile_images * s.channels * plane_pitch),
                               plane_pitch};
      for (int image = 0; image < images.count; ++image) {
        for (int first = 0; first < s.channels; first += kReadAtOnce) {
          read_channels(images.first + image, first, std::min(kReadAtOnce, s.channels - first),
                        {copy[image * s.channels + first], plane_pitch}, scratch);
        }
      }
      planes = copy.as_const();
    }
    for (Index task = 0; task < tasks; ++task) run_task(images, planes, task, 0, 1, scratch);
  }

  void run_together(Index start, Index images) {
    const Index runs = ceil_div(s.channels, kReadAtOnce);
    Planes<float> copy{nullptr, plane_pitch};
    if (!is_read_in_place()) {
      copy.data = scratches[0].image.reserve(images * s.channels * plane_pitch);
      parallel_for(images * runs, layer.threads, [&](Index task, int thread) {
        const int first = int(task % runs) * kReadAtOnce;
        read_channels(start + task / runs, first, std::min(kReadAtOnce, s.channels - first),
                      {copy[task / runs * s.channels + first], plane_pitch}, scratches[thread]);
      });
    }
    // The last tiles would leave threads idle, so those share their filters, and sample again.
    const Index spare = images * tasks % layer.threads, whole = images * tasks - spare;
    const Index helpers = spare ? layer.threads / spare : 1;
    const Index parts = std::clamp<Index>(filters / kBandFilters, 1, helpers);
    parallel_for(whole + spare * parts, layer.threads, [&](Index index, int thread) {
      const bool is_whole = index < whole;
      const Index task = is_whole ? index : whole + (index - whole) / parts, image = task / tasks;
      const auto planes = copy.data ? Planes<const float>{copy[image * s.channels], plane_pitch}
                                    : inputs.in_place(start + image, 0);
      run_task({start + image, 1}, planes, task % tasks, is_whole ? 0 : (index - whole) % parts,
               is_whole ? 1 : parts, scratches[thread]);
    });
  }

  void run() {
    pack_weights();
    // A large image is in no core's cache anyway, and a copy for each thread would cost memory.
    const bool is_small = s.channels * plane_pitch <= kMaxFloatsAlone;
    const Index alone = is_small ? s.batch - s.batch % layer.threads : 0;
    const Index turns = ceil_div(alone / layer.threads, tile_images) * layer.threads;
    parallel_for(turns, layer.threads, [&](Index turn, int thread) {
      const Index first = alone * turn / turns;
      run_alone({first, int(alone * (turn + 1) / turns - first)}, scratches[thread]);
    });
    const Index wave = is_small ? layer.threads : ceil_div(2 * layer.threads, tasks);
    for (Index start = alone; start < s.batch; start += wave) {
      run_together(start, std::min(wave, s.batch - start));
    }
  }
};

}  // namespace

void shared_forward(const Layer& layer, Sharing sharing, Input input, const float* bias,
                    Output output) {
  Forward(layer, sharing, input, bias, output).run();
}

}  // namespace dau::cpu
