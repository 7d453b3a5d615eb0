// The forward pass and the input gradient: each target plane is a sum of shifted source planes.
#include <cstring>

#include "plan.h"

namespace dau::cpu {
namespace {

// Calls visit(source phase, shift, weight) for all that a source channel adds to a target plane.
template <class Visit>
void for_each_term(const Pass& pass, int group, int channel, int plane, Visit visit) {
  const int phases = pass.target.phases;
  const int target_channel = phases > 1 ? plane / phases : plane;
  const Index first = pass.first_unit(group, channel, target_channel);
  for (Index unit = first; unit < first + pass.layer.shape.units; ++unit) {
    const float weight = pass.layer.weight[unit];
    Shift shift;
    if (!pass.locate(unit, shift)) continue;
    if (weight == 0 && !std::isnan(shift.fy)) continue;  // pruned
    if (!pass.strided) {
      visit(0, shift, weight);
      continue;
    }
    if (phases == 4 && pass.layer.shape.stride_y == 2) {  // the phase's parity names its one tap
      const Tap tap = pass.tap(shift, ((plane / 2 - shift.dy) & 1) * 2 + ((plane - shift.dx) & 1));
      visit(0, Shift{tap.dy, tap.dx, 0, 0}, weight * tap.share);
      continue;
    }
#pragma GCC unroll 4
    for (int corner = 0; corner < 4; ++corner) {
      const Tap tap = pass.tap(shift, corner);
      if (pass.reversed && target_channel * phases + tap.phase != plane) continue;
      visit(pass.reversed ? 0 : tap.phase, Shift{tap.dy, tap.dx, 0, 0}, weight * tap.share);
    }
  }
}

struct PlaneTerm {
  int source_plane, target_plane;
  Shift shift;
  float weight;
};

// What one stage of source channels adds to one part, ordered by block and then by target plane.
struct Schedule {
  std::vector<Term> terms;
  std::vector<std::int32_t> term_counts;
  std::vector<Index> block_starts;
  std::vector<PlaneTerm> beyond_halo;

  void build(const Plan& plan, int group, Range planes, Range channels) {
    const Pass& pass = plan.pass;
    const int phases = pass.source.phases, extent = pass.strided ? 0 : 1;
    terms.reserve(Index{planes.size()} * channels.size() * pass.layer.shape.units *
                  (phases > 1 ? 4 : 1));
    for (int block = channels.begin; block < channels.end; block += plan.block_channels) {
      block_starts.push_back(terms.size());
      const int block_end = std::min(channels.end, block + plan.block_channels);
      for (int plane = planes.begin; plane < planes.end; ++plane) {
        const Index before = terms.size();
        for (int channel = block; channel < block_end; ++channel) {
          for_each_term(pass, group, channel, plane, [&](int phase, Shift shift, float weight) {
            if (!plan.halo.holds(shift.dy, shift.dx, extent)) {
              beyond_halo.push_back({channel * phases + phase, plane, shift, weight});
              return;
            }
            const float left = weight * (1 - shift.fx);
            Term& term = terms.emplace_back();
            term.at =
                plan.window_index((channel - channels.begin) * phases + phase, shift.dy, shift.dx);
            term.ratio = shift.fx / (1 - shift.fx);
            term.upper = left * (1 - shift.fy);
            term.lower = left * shift.fy;
          });
        }
        term_counts.push_back(std::int32_t(terms.size() - before));
      }
    }
  }
};

template <class T>
bool same_bits(const T* a, const T* b, std::size_t count) {
  return std::memcmp(a, b, count * sizeof(T)) == 0;
}

}  // namespace

// A pass's schedules, by part and then by stage, with all that its plan follows from.
struct Table {
  Layer layer;
  std::vector<float> weight, offset;
  std::vector<Schedule> schedules;

  Table(const Plan& plan, bool is_kept) : layer(plan.pass.layer) {
    const int stages = plan.stage_count();
    schedules.resize(Index{layer.shape.groups} * plan.parts * stages);
    parallel_for(schedules.size(), layer.threads, [&](Index task, int) {
      const Index part = task / stages;
      schedules[task].build(plan, int(part / plan.parts), plan.part(int(part % plan.parts)),
                            plan.stage(int(task % stages)));
    });
    if (!is_kept) return;
    weight.assign(layer.weight, layer.weight + plan.pass.unit_count());
    offset.assign(layer.offset, layer.offset + 2 * plan.pass.unit_count());
  }

  bool serves(const Layer& other) const {
    return same_bits(&layer.shape, &other.shape, 1) && layer.kernels == other.kernels &&
           layer.threads == other.threads && layer.route == other.route &&
           same_bits(weight.data(), other.weight, weight.size()) &&
           same_bits(offset.data(), other.offset, offset.size());
  }
};

namespace {

std::shared_ptr<const Table> table_for(const Plan& plan, KeptTable* kept) {
  // Atomic, since several threads may run one layer.
  auto table = kept ? std::atomic_load(&kept->table) : nullptr;
  if (table && table->serves(plan.pass.layer)) return table;
  table = std::make_shared<const Table>(plan, kept != nullptr);
  if (kept) std::atomic_store(&kept->table, table);
  return table;
}

void add_term(const Pass& pass, const float* source, float* target, Index image, int group,
              const PlaneTerm& term) {
  const Side &from = pass.source, &to = pass.target;
  pass.layer.kernels->add_shifted(
      source + image * from.image_step + from.start(group, term.source_plane), from.size,
      term.shift, term.weight, target + image * to.image_step + to.start(group, term.target_plane),
      to.size);
}

void gather_planes(const Pass& pass, const float* source, const float* bias, float* target) {
  const Shape& shape = pass.layer.shape;
  const Index per_group = pass.target.planes(), per_image = per_group * shape.groups;
  parallel_for(shape.batch * per_image, pass.layer.threads, [&](Index task, int) {
    const int group = int(task % per_image / per_group), plane = int(task % per_group);
    const Index pixels = area(pass.target.size);
    std::fill_n(target + task * pixels, pixels, bias ? bias[task % per_image] : 0.f);
    for (int channel = 0; channel < pass.source.channels; ++channel) {
      for_each_term(pass, group, channel, plane, [&](int phase, Shift shift, float weight) {
        add_term(pass, source, target, task / per_image, group,
                 {channel * pass.source.phases + phase, plane, shift, weight});
      });
    }
  });
}

void gather_stage(const Plan& plan, const Schedule& schedule, const float* windows, int planes,
                  bool first_stage, float* tiles) {
  const auto kernel = plan.pass.strided ? plan.tile->gather_taps : plan.tile->gather;
  const Size grid = plan.tile_grid();
  for (int row = 0; row < grid.height; ++row) {
    for (int column = 0; column < grid.width; ++column, tiles += planes * plan.tile_floats()) {
      for (std::size_t block = 0; block < schedule.block_starts.size(); ++block) {
        kernel({windows + plan.tile_corner(row, column), plan.pitch,
                schedule.terms.data() + schedule.block_starts[block],
                schedule.term_counts.data() + block * planes, planes, tiles,
                first_stage && block == 0});
      }
    }
  }
}

void gather_packed(const Plan& plan, const std::vector<Schedule>& schedules, const float* source,
                   const float* bias, float* target) {
  const Pass& pass = plan.pass;
  const int threads = pass.layer.threads, stages = plan.stage_count();
  const Index parts = Index{pass.layer.shape.groups} * plan.parts;

  std::vector<Buffer> window_buffers(threads), tile_buffers(threads);
  parallel_for(plan.bundles * parts, threads, [&](Index task, int thread) {
    const Index part = task % parts;
    const int group = int(part / plan.parts);
    const Range planes = plan.part(int(part % plan.parts));
    const Lanes lanes = plan.lanes(task / parts);
    float* windows = window_buffers[thread].reserve(plan.stage_channels * pass.source.phases *
                                                    plan.window_floats);
    float* tiles =
        tile_buffers[thread].reserve(area(plan.tile_grid()) * planes.size() * plan.tile_floats());
    for (int stage = 0; stage < stages; ++stage) {
      plan.pack_windows(source, group, plan.stage(stage), lanes, windows);
      gather_stage(plan, schedules[part * stages + stage], windows, planes.size(), stage == 0,
                   tiles);
    }
    const LayoutTable layout = plan.tile_layout(planes.size());
    const Side& side = pass.target;
    for (int plane = planes.begin; plane < planes.end; ++plane, tiles += plan.tile_floats()) {
      pass.layer.kernels->unpack(tiles, layout.view(), lanes,
                                 bias ? bias[group * side.planes() + plane] : 0.f,
                                 target + side.start(group, plane), side.size, side.image_step);
    }
  });

  parallel_for(pass.layer.shape.batch * parts, threads, [&](Index task, int) {
    const Index part = task % parts;
    for (int stage = 0; stage < stages; ++stage) {
      for (const PlaneTerm& term : schedules[part * stages + stage].beyond_halo) {
        add_term(pass, source, target, task / parts, int(part / plan.parts), term);
      }
    }
  });
}

}  // namespace

void gather(const Pass& pass, const float* source, const float* bias, float* target,
            KeptTable* kept) {
  const Plan plan(pass, Work::kGather);
  plan.packed ? gather_packed(plan, table_for(plan, kept)->schedules, source, bias, target)
              : gather_planes(pass, source, bias, target);
}

}  // namespace dau::cpu
