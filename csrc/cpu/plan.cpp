#include "plan.h"

#include <unistd.h>

#include <array>
#include <numeric>

namespace dau::cpu {
namespace {

// Rough cycles for one vector. Only their proportions matter.
constexpr double kPackCost = 10, kUnpackCost = 14, kPlaneUnitCost = 5, kTaskCost = 3000;

constexpr int kMaxReach = 96;
constexpr int kMaxPatchSide = 48;
constexpr Index kMaxSampledUnits = 8192;
constexpr Index kTileBytesPerThread = 3 << 20;
// Above this, a second copy of the units' sums costs more than packing the source twice.
constexpr Index kMaxSharedUnits = 1 << 16;

Index cache_bytes(int level) {
#ifdef _SC_LEVEL1_DCACHE_SIZE
  static const long sizes[] = {sysconf(_SC_LEVEL1_DCACHE_SIZE), sysconf(_SC_LEVEL2_CACHE_SIZE)};
  if (sizes[level - 1] > 0) return sizes[level - 1];
#endif
  return level == 1 ? 32 << 10 : 1 << 20;
}

// How far the units reach, from a sample: a unit that it misses takes the plane route.
struct Survey {
  std::array<double, kMaxReach + 2> units_at_reach{};
  double units = 0;
  Halo bounds{1 << 30, -(1 << 30), 1 << 30, -(1 << 30)};

  Survey(const Pass& pass, bool skip_pruned) {
    Index step = pass.unit_count() / kMaxSampledUnits + 1;
    while (std::gcd(step, Index{pass.layer.shape.units}) > 1) ++step;  // meet every unit number
    for (Index unit = 0; unit < pass.unit_count(); unit += step) {
      Shift shift;
      if (!pass.locate(unit, shift) || (skip_pruned && pass.layer.weight[unit] == 0)) continue;
      Halo own{shift.dy, shift.dy + 1, shift.dx, shift.dx + 1};
      if (pass.strided) {
        const Tap a = pass.tap(shift, 0), b = pass.tap(shift, 3);
        own = {std::min(a.dy, b.dy), std::max(a.dy, b.dy), std::min(a.dx, b.dx),
               std::max(a.dx, b.dx)};
      }
      const int reach = std::max({-own.top, own.bottom, -own.left, own.right});
      units_at_reach[std::min(reach, kMaxReach + 1)] += step;
      units += step;
      bounds = {std::min(bounds.top, own.top), std::max(bounds.bottom, own.bottom),
                std::min(bounds.left, own.left), std::max(bounds.right, own.right)};
    }
  }

  Halo halo(int reach) const {
    return {std::max(bounds.top, -reach), std::min(bounds.bottom, reach),
            std::max(bounds.left, -reach), std::min(bounds.right, reach)};
  }
};

double packed_unit_cost(const Pass& pass, Work work, Size tile) {
  const double multiply_adds = work == Work::kCorrelateThree              ? 5 + 1. / tile.height
                               : work == Work::kCorrelate || pass.strided ? 4
                                                                          : 3 + 1. / tile.height;
  const double loads = double(tile.height + 1) * (tile.width + 1) / area(tile);
  return multiply_adds / 2 + loads / 8 + 9. / area(tile);
}

// The pitch, in vectors, that spreads a tile's reach most evenly over the L1 cache's 64 sets.
int even_pitch(int width, Size reach, int lanes) {
  int best = width;
  Index least = std::numeric_limits<Index>::max();
  for (int pitch = width; pitch < width + 6; ++pitch) {
    std::array<Index, 64> lines{};
    for (int y = 0; y < std::min(reach.height, 24); ++y) {
      for (int x = 0; x < std::min(reach.width, 24); ++x)
        ++lines[(y * pitch + x) * lanes / 16 % 64];
    }
    const Index crowding = std::inner_product(lines.begin(), lines.end(), lines.begin(), Index{0});
    if (crowding < least) least = crowding, best = pitch;
  }
  return best;
}

}  // namespace

Plan::Plan(const Pass& pass, Work work) : pass(pass) {
  const Layer& layer = pass.layer;
  if (layer.route == Route::kPlanes) return;
  const Kernels& kernels = *layer.kernels;
  const Size size = pass.target.size;
  const int groups = layer.shape.groups, threads = layer.threads;
  const int copies = work == Work::kCorrelateThree ? 3 : 1;
  const Survey survey(pass, work == Work::kGather);
  const double plane_unit_cost = kPlaneUnitCost * copies * (pass.strided ? 4 : 1);

  // A wider halo costs packing; a narrower one sends more units the slow way.
  const Size typical{std::min(size.height, 16), std::min(size.width, 16)};
  double least = std::numeric_limits<double>::infinity(), covered = 0, near_units = 0;
  for (int reach = 0; reach <= kMaxReach; ++reach) {
    if (survey.units_at_reach[reach] == 0) continue;
    covered += survey.units_at_reach[reach];
    const double cost =
        kPackCost * groups * pass.source.planes() * area(survey.halo(reach).around(typical)) +
        plane_unit_cost * (survey.units - covered) * area(typical);
    if (cost < least) least = cost, halo = survey.halo(reach), near_units = covered;
  }
  if (near_units == 0) return;

  least = layer.route == Route::kPacked
              ? std::numeric_limits<double>::infinity()
              : plane_unit_cost * near_units * layer.shape.batch * (size.height + 4) *
                    ceil_div(size.width, kernels.lanes) / threads;
  const int planes = pass.target.planes();
  const auto consider = [&](const TileKernels& candidate, Size shape) {
    const Index count = ceil_div(
        layer.shape.batch * ceil_div(size.height, shape.height) * ceil_div(size.width, shape.width),
        kernels.lanes);
    const Index share_count = work == Work::kGather ? count
                              : pass.unit_count() <= kMaxSharedUnits
                                  ? std::min<Index>(count, threads)
                                  : 1;
    const Index fewest = ceil_div(area(shape) * planes * copies * kernels.lanes * sizeof(float),
                                  kTileBytesPerThread);
    const double own_cost =
        area(shape) * (near_units / groups * packed_unit_cost(pass, work, candidate.tile) +
                       kUnpackCost * planes * copies);
    const Size window = halo.around(shape);
    const double repeated_cost = kTaskCost + kPackCost * pass.source.planes() * window.height *
                                                 ceil_div(window.width, 8) * 8;
    const Index for_threads = ceil_div(threads, share_count * groups);
    for (Index split : {fewest, ceil_div(fewest, for_threads) * for_threads,
                        ceil_div(fewest, threads) * threads}) {
      split = std::min<Index>(split, planes);
      const double cost = ceil_div(share_count * groups * split, threads) *
                          ceil_div(count, share_count) * (own_cost / split + repeated_cost);
      if (cost >= least) continue;
      least = cost, packed = true, tile = &candidate, patch = shape, bundles = count;
      parts = int(split), shares = work == Work::kGather ? 1 : int(share_count);
    }
  };
  for (int i = 0; i < kernels.tile_shapes; ++i) {
    const Size step = kernels.tiles[i].tile;
    for (int h = 0; h < std::min(size.height, kMaxPatchSide); h += step.height) {
      // A larger patch that leaves as many patches a side is only waste.
      if (h && ceil_div(size.height, h) == ceil_div(size.height, h + step.height)) continue;
      for (int w = 0; w < std::min(size.width, kMaxPatchSide); w += step.width) {
        if (w && ceil_div(size.width, w) == ceil_div(size.width, w + step.width)) continue;
        consider(kernels.tiles[i], {h + step.height, w + step.width});
      }
    }
  }
  if (packed) lay_out_windows();
}

void Plan::lay_out_windows() {
  const int lanes = pass.layer.kernels->lanes;
  const Size window = halo.around(patch), reach = halo.around(tile->tile);
  pitch = Index{even_pitch(window.width, reach, lanes)} * lanes;
  window_floats = pitch * window.height;
  if (window_floats * pass.source.phases > std::numeric_limits<std::int32_t>::max()) {
    packed = false;
    return;
  }
  for (int y = 0; y < window.height; ++y) window_layout.row.push_back(y * pitch);
  for (int x = 0; x < window.width; ++x) window_layout.column.push_back(x * lanes);

  const Index channel_bytes = pass.source.phases * sizeof(float);
  const int in_l1 = int(cache_bytes(1) / (area(reach) * lanes * channel_bytes));
  const int in_l2 = int(std::clamp<Index>(cache_bytes(2) * 2 / 5 / (window_floats * channel_bytes),
                                          1, pass.source.channels));
  // A block of very few units would spend its time loading and storing the tiles.
  const bool l1_pays = in_l1 * pass.layer.shape.units * (pass.strided ? 4 : 1) >= 4;
  block_channels = l1_pays ? std::min(in_l1, in_l2) : in_l2;
  stage_channels = in_l2 / block_channels * block_channels;
}

Size Plan::tile_grid() const {
  return {patch.height / tile->tile.height, patch.width / tile->tile.width};
}

Index Plan::tile_floats() const { return area(tile->tile) * pass.layer.kernels->lanes; }

Index Plan::tile_corner(int row, int column) const {
  return row * tile->tile.height * pitch + column * tile->tile.width * pass.layer.kernels->lanes;
}

Range Plan::part(int index) const {
  const Index planes = pass.target.planes();
  return {int(planes * index / parts), int(planes * (index + 1) / parts)};
}

int Plan::stage_count() const { return int(ceil_div(pass.source.channels, stage_channels)); }

Range Plan::stage(int index) const {
  return {index * stage_channels, std::min((index + 1) * stage_channels, pass.source.channels)};
}

Lanes Plan::lanes(Index bundle) const {
  const int width = pass.layer.kernels->lanes;
  const Index columns = ceil_div(pass.target.size.width, patch.width);
  const Index per_image = ceil_div(pass.target.size.height, patch.height) * columns;
  Lanes result{};
  result.used = int(std::min<Index>(width, per_image * pass.layer.shape.batch - bundle * width));
  for (int lane = 0; lane < result.used; ++lane) {
    const Index index = bundle * width + lane;
    result.image[lane] = index / per_image;
    result.top[lane] = int(index % per_image / columns) * patch.height;
    result.left[lane] = int(index % columns) * patch.width;
  }
  return result;
}

LayoutTable Plan::tile_layout(int planes, Size block, int copies) const {
  const Size size = tile->tile;
  const Index lanes = pass.layer.kernels->lanes, tile_step = copies * tile_floats();
  const Index block_step = planes * area(block) * tile_step;
  LayoutTable table;
  for (int y = 0; y < patch.height; ++y) {
    const int row = y / size.height;
    table.row.push_back(row / block.height * ceil_div(tile_grid().width, block.width) * block_step +
                        row % block.height * block.width * tile_step +
                        y % size.height * size.width * lanes);
  }
  for (int x = 0; x < patch.width; ++x) {
    const int column = x / size.width;
    table.column.push_back(column / block.width * block_step + column % block.width * tile_step +
                           x % size.width * lanes);
  }
  return table;
}

void Plan::pack_windows(const float* source, int group, Range channels, const Lanes& lanes,
                        float* windows) const {
  const Side& side = pass.source;
  for (int plane = channels.begin * side.phases; plane < channels.end * side.phases; ++plane) {
    pass.layer.kernels->pack(source + side.start(group, plane), side.size, side.image_step, lanes,
                             halo.top, halo.left, window_layout.view(), windows);
    windows += window_floats;
  }
}

}  // namespace dau::cpu
