// The weight and offset gradients: each unit's shifted source plane against its target plane.
#include "plan.h"

namespace dau::cpu {
namespace {

using Targets = std::vector<const float*>;

// Results of one share of the bundles.
struct Results {
  float *value, *slope;

  void set(Index unit, Sample sample) const {
    value[unit] = sample.value, slope[2 * unit] = sample.slope_y,
    slope[2 * unit + 1] = sample.slope_x;
  }
};

Sample correlate_on_planes(const Pass& pass, const float* source, const Targets& targets,
                           Index unit) {
  Shift shift;
  if (!pass.locate(unit, shift)) return {};
  const Shape& shape = pass.layer.shape;
  const Side &from = pass.source, &to = pass.target;
  const Index pair = unit / shape.units, per_group = shape.channels / shape.groups;
  const int filter = int(pair / per_group), filters = shape.filters / shape.groups;
  int source_channel = int(pair % per_group), target_channel = filter % filters;
  if (pass.reversed) std::swap(source_channel, target_channel);

  const auto add_square = [&](const float* target, int phase, int dy, int dx, float* sums) {
    for (Index image = 0; image < shape.batch; ++image) {
      pass.layer.kernels->correlate_shifted(
          source + image * from.image_step +
              from.start(filter / filters, source_channel * from.phases + phase),
          from.size, dy, dx,
          target + image * to.image_step + to.start(filter / filters, target_channel), to.size,
          sums);
    }
  };
  const auto against = [&](const float* target) {
    float taps[4] = {};
    if (!pass.strided) add_square(target, 0, shift.dy, shift.dx, taps);
    for (int corner = 0; pass.strided && corner < 4; ++corner) {
      const Tap tap = pass.tap(shift, corner);
      float square[4] = {};
      add_square(target, tap.phase, tap.dy, tap.dx, square);
      taps[corner] = square[0];
    }
    return interpolate(taps, shift);
  };
  if (targets.size() == 1) return against(targets[0]);
  return {against(targets[0]).value, against(targets[1]).value, against(targets[2]).value};
}

// A block of tiles shares the cost of summing over the lanes. Its tiles lie together in memory, so
// that they are fetched ahead and do not crowd one set of the cache.
Size tile_block(const Plan& plan) {
  const int rows = plan.tile->tile.height <= 5 ? 2 : 1;
  return {std::min(rows, plan.tile_grid().height),
          std::min(kMaxBlockTiles / rows, plan.tile_grid().width)};
}

// The units between all source channels of a group and one part of its target planes.
class PartSums {
 public:
  PartSums(const Plan& plan, int group, Range planes, bool three)
      : plan_(plan), pass_(plan.pass), group_(group), planes_(planes), three_(three) {
    const Index count = Index{pass_.source.channels} * planes.size() * pass_.layer.shape.units;
    at_.assign(count * indices_per_unit(), kSkipUnit);
    sums_.resize(4 * count);
    ratios_.resize(three ? 2 * count : 0);
    for_each_unit([&](Index slot, Index unit) { address(slot, unit); });
  }

  void add_stage(Range channels, const float* windows, const float* tiles,
                 const LayoutTable& layout) {
    const Size grid = plan_.tile_grid(), tile = plan_.tile->tile;
    const auto [rows, columns] = tile_block(plan_);
    const Index plane_floats = rows * columns * plan_.tile_floats() * (three_ ? 3 : 1);
    const Index channel_floats = pass_.source.phases * plan_.window_floats;
    const auto kernel = three_          ? plan_.tile->correlate_three
                        : pass_.strided ? plan_.tile->correlate_taps
                                        : plan_.tile->correlate;
    // What a unit reads most of stays in L1: its three tiles, or else its window.
    const int planes_at_once = three_ ? 1 : 24;  // so many planes' blocks stay in L2
    const int channels_at_once = three_ ? channels.size() : 1;
    for (int top = 0; top < grid.height; top += rows) {
      for (int left = 0; left < grid.width; left += columns) {
        for (int plane = planes_.begin; plane < planes_.end; plane += planes_at_once) {
          CorrelateJob job{};
          for (int row = top; row < std::min(top + rows, grid.height); ++row) {
            for (int column = left; column < std::min(left + columns, grid.width); ++column) {
              const Index corner =
                  layout.row[row * tile.height] + layout.column[column * tile.width];
              job.window[job.tile_count] = windows + plan_.tile_corner(row, column);
              job.tiles[job.tile_count++] = tiles + corner + (plane - planes_.begin) * plane_floats;
            }
          }
          job.pitch = plan_.pitch;
          job.window_step = three_ ? channel_floats : 0, job.tiles_step = three_ ? 0 : plane_floats;
          job.pairs = channels_at_once * std::min(planes_at_once, planes_.end - plane);
          job.units = pass_.layer.shape.units;
          for (int channel = channels.begin; channel < channels.end; channel += channels_at_once) {
            const Index first = slot(channel, plane);
            job.at = at_.data() + first * indices_per_unit();
            job.ratios = three_ ? ratios_.data() + 2 * first : nullptr;
            job.sums = sums_.data() + 4 * first;
            kernel(job);
            for (int t = 0; t < job.tile_count; ++t) job.window[t] += channel_floats;
          }
        }
      }
    }
  }

  // Returns the units that lie beyond the halo, whose results are still to be computed.
  std::vector<Index> finish(const Results& results) const {
    std::vector<Index> beyond_halo;
    for_each_unit([&](Index slot, Index unit) {
      Shift shift;
      const float* sums = sums_.data() + 4 * slot;
      if (!pass_.locate(unit, shift) || at_[slot * indices_per_unit()] == kSkipUnit) {
        results.set(unit, {});
        beyond_halo.push_back(unit);
      } else if (three_) {
        const float scale = (1 - shift.fy) * (1 - shift.fx);
        results.set(unit, {scale * sums[0], scale * sums[1], scale * sums[2]});
      } else {
        results.set(unit, interpolate(sums, shift));
      }
    });
    return beyond_halo;
  }

 private:
  int indices_per_unit() const { return pass_.strided ? 4 : 1; }

  // In the order in which the kernels come to the units.
  Index slot(int channel, int plane) const {
    const int own = plane - planes_.begin;
    if (!three_) return (Index{channel} * planes_.size() + own) * pass_.layer.shape.units;
    const Range stage = plan_.stage(channel / plan_.stage_channels);
    return (Index{stage.begin} * planes_.size() + own * stage.size() + channel - stage.begin) *
           pass_.layer.shape.units;
  }

  template <class Visit>
  void for_each_unit(Visit visit) const {
    // With one target, slots and units are transposes of each other.
    const int step = three_ ? planes_.size() : 16;
    for (int block = planes_.begin; block < planes_.end; block += step) {
      for (int channel = 0; channel < pass_.source.channels; ++channel) {
        for (int plane = block; plane < std::min(block + step, planes_.end); ++plane) {
          const Index first_slot = slot(channel, plane);
          const Index first_unit = pass_.first_unit(group_, channel, plane);
          for (int k = 0; k < pass_.layer.shape.units; ++k) visit(first_slot + k, first_unit + k);
        }
      }
    }
  }

  void address(Index slot, Index unit) {
    Shift shift;
    if (!pass_.locate(unit, shift)) return;
    if (pass_.strided) {
      std::int32_t at[4];
      for (int corner = 0; corner < 4; ++corner) {
        const Tap tap = pass_.tap(shift, corner);
        if (!plan_.halo.holds(tap.dy, tap.dx, 0)) return;
        at[corner] = plan_.window_index(tap.phase, tap.dy, tap.dx);
      }
      std::copy_n(at, 4, at_.begin() + 4 * slot);
    } else if (plan_.halo.holds(shift.dy, shift.dx, 1)) {
      at_[slot] = plan_.window_index(0, shift.dy, shift.dx);
    }
    if (three_) {
      ratios_[2 * slot] = shift.fy / (1 - shift.fy);
      ratios_[2 * slot + 1] = shift.fx / (1 - shift.fx);
    }
  }

  const Plan& plan_;
  const Pass& pass_;
  int group_;
  Range planes_;
  bool three_;
  std::vector<std::int32_t> at_;
  std::vector<float> sums_, ratios_;
};

// Returns the units that are left for the plane route.
std::vector<Index> correlate_packed(const Plan& plan, const float* source, const Targets& targets,
                                    const Results& results) {
  const Pass& pass = plan.pass;
  const int threads = pass.layer.threads, copies = int(targets.size());
  const Index parts = Index{pass.layer.shape.groups} * plan.parts, units = pass.unit_count();
  std::vector<float> later_shares((plan.shares - 1) * 3 * units);
  const auto share_results = [&](Index share) {
    if (share == 0) return results;
    float* start = later_shares.data() + (share - 1) * 3 * units;
    return Results{start, start + units};
  };

  std::vector<std::vector<Index>> beyond_halo(plan.shares * parts);
  std::vector<Buffer> window_buffers(threads), tile_buffers(threads);
  parallel_for(plan.shares * parts, threads, [&](Index task, int thread) {
    const int group = int(task % parts / plan.parts);
    const Range planes = plan.part(int(task % plan.parts));
    const Size grid = plan.tile_grid(), block = tile_block(plan);
    const LayoutTable layout = plan.tile_layout(planes.size(), block, copies);
    const Index plane_floats = area(block) * copies * plan.tile_floats();
    float* windows = window_buffers[thread].reserve(plan.stage_channels * pass.source.phases *
                                                    plan.window_floats);
    float* tiles = tile_buffers[thread].reserve(ceil_div(grid.height, block.height) *
                                                ceil_div(grid.width, block.width) * planes.size() *
                                                plane_floats);
    PartSums sums(plan, group, planes, copies == 3);
    for (Index bundle = task / parts; bundle < plan.bundles; bundle += plan.shares) {
      const Lanes lanes = plan.lanes(bundle);
      const Side& side = pass.target;
      for (int i = 0; i < planes.size() * copies; ++i) {
        pass.layer.kernels->pack(
            targets[i % copies] + side.start(group, planes.begin + i / copies), side.size,
            side.image_step, lanes, 0, 0, layout.view(),
            tiles + i / copies * plane_floats + i % copies * plan.tile_floats());
      }
      for (int stage = 0; stage < plan.stage_count(); ++stage) {
        plan.pack_windows(source, group, plan.stage(stage), lanes, windows);
        sums.add_stage(plan.stage(stage), windows, tiles, layout);
      }
    }
    beyond_halo[task] = sums.finish(share_results(task / parts));
  });

  for (int share = 1; share < plan.shares; ++share) {
    const Results more = share_results(share);
    for (Index i = 0; i < units; ++i) results.value[i] += more.value[i];
    for (Index i = 0; i < 2 * units; ++i) results.slope[i] += more.slope[i];
  }
  std::vector<Index> left;
  for (Index part = 0; part < parts; ++part) {
    left.insert(left.end(), beyond_halo[part].begin(), beyond_halo[part].end());
  }
  return left;
}

}  // namespace

void correlate(const Pass& pass, const float* source, const Targets& targets, float* value,
               float* slope) {
  const Plan plan(pass, targets.size() == 3 ? Work::kCorrelateThree : Work::kCorrelate);
  const Results results{value, slope};
  std::vector<Index> left;
  if (plan.packed) left = correlate_packed(plan, source, targets, results);
  parallel_for(plan.packed ? Index(left.size()) : pass.unit_count(), pass.layer.threads,
               [&](Index task, int) {
                 const Index unit = plan.packed ? left[task] : task;
                 results.set(unit, correlate_on_planes(pass, source, targets, unit));
               });
}

}  // namespace dau::cpu
