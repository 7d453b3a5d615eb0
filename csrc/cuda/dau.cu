// The launch geometry of every kernel.
#include <algorithm>

#include "blur.cuh"
#include "correlate.cuh"
#include "gather.cuh"

namespace dau::cuda {
namespace {

// Enough to fill any GPU. It is a constant, so that the order of the sums is the same on all.
constexpr Index kWantedBlocks = 2048;

// With fewer target channels than this in a group, most warps would have nothing to do.
bool is_tiled(int target_channels) { return target_channels >= kWarps / 2; }

template <class W>
Index correlate_blocks_per_share(const Shape& s) {
  if (!is_tiled(output_side(s).planes)) return ceil_div(term_count(s), kWarps);
  return s.groups * ceil_div(input_side(s).planes, W::kStagePlanes) *
         ceil_div(output_side(s).planes, kCorrelatePlanes) * ceil_div(s.units, kUnitsPerBlock<W>);
}

int share_count(const Shape& s) {
  // A share of fewer than four pairs would spend much of its time on adding up its threads.
  const Index most = ceil_div(patch_pairs(output_side(s).size, s.batch), 4);
  return int(std::min(most, ceil_div(kWantedBlocks, correlate_blocks_per_share<NarrowWindow>(s))));
}

template <class W>
void gather_tiles(const Layer& layer, const GatherJob& job) {
  const Shape& s = layer.shape;
  const Side& to = job.pass.target;
  launch(has_single_taps(s) ? gather_kernel<true, W> : gather_kernel<false, W>,
         patch_pairs(to.size, s.batch) * s.groups * ceil_div(to.planes, kGatherPlanes), layer, job);
}

template <class W>
void correlate_tiles(const Layer& layer, const CorrelateJob& job) {
  launch(has_single_taps(layer.shape) ? correlate_kernel<true, W> : correlate_kernel<false, W>,
         correlate_blocks_per_share<W>(layer.shape) * job.shares, layer, job);
}

}  // namespace

void blur(const Layer& layer, Array source, Array target, bool to_phases, Gaussian gaussian) {
  const Shape& s = layer.shape;
  launch(blur_kernel, area(blur_grid(s)) * s.batch * s.channels, layer,
         BlurJob{s, source, target, to_phases, gaussian});
}

Index table_bytes(const Shape& s) { return term_count(s) * Index{sizeof(Term) + sizeof(Step)}; }

void make_terms(const Layer& layer, bool reversed, bool skip_pruned, void* table) {
  launch(terms_kernel, ceil_div(term_count(layer.shape), kThreads), layer,
         TermsJob{layer, reversed, skip_pruned, table_at(table, layer.shape)});
}

void gather(const Layer& layer, bool reversed, void* table, Array source, const float* bias,
            Array target) {
  const Shape& s = layer.shape;
  const Side from = reversed ? output_side(s, source) : input_side(s, source);
  const Side to = reversed ? input_side(s, target) : output_side(s, target);
  const GatherJob job{{from, to, table_at(table, s), s.batch, s.units, layer.halo}, bias};
  // The phases of one channel take different taps, so they do not count as readers of a window.
  if (is_tiled((reversed ? s.channels : s.filters) / s.groups)) {
    gather_tiles<NarrowWindow>(layer, job);
    gather_tiles<WideWindow>(layer, job);
  } else {
    launch(gather_direct_kernel, ceil_div(area(to.size) * to.planes * s.groups * s.batch, kThreads),
           layer, job);
  }
}

Index partial_sum_count(const Shape& s) { return share_count(s) * term_count(s) * 4; }

void correlate(const Layer& layer, void* table, Array source, Array grad, float* partial_sums,
               float* value, float* slope) {
  const Shape& s = layer.shape;
  const Pass pass{input_side(s, source),
                  output_side(s, grad),
                  table_at(table, s),
                  s.batch,
                  s.units,
                  layer.halo};
  const CorrelateJob job{pass, term_count(s), share_count(s), is_tiled(pass.target.planes),
                         partial_sums};
  if (job.tiled) {
    correlate_tiles<NarrowWindow>(layer, job);
    correlate_tiles<WideWindow>(layer, job);
  }
  launch(correlate_direct_kernel, ceil_div(job.terms * job.shares, kWarps), layer, job);
  launch(finish_kernel, ceil_div(job.terms / phase_count(s), kThreads), layer,
         FinishJob{layer, partial_sums, job.shares, value, slope});
}

}  // namespace dau::cuda
