// A kernel library's entry points, and the table of its steps. Built once per back end and dtype.
#include "io/copy.h"
#include "multiply/dots.h"
#include "multiply/pattern.h"
#include "multiply/rows.h"
#include "multiply/stream.h"
#include "multiply/strips.h"
#include "multiply/tiles.h"
#include "phase.h"
#include "scan/cutoffs.h"
#include "scan/live_depths.h"
#include "scan/sample.h"

namespace mmm {
namespace {

Step find_step(int64_t step) {
  // clang-format off
  switch (step) {
    case MMM_PACK_BLOCKED_ROWS: return {blocked_rows::tasks, blocked_rows::run};
    case MMM_PACK_COLUMN_LISTS: return {column_lists::tasks, column_lists::run};
    case MMM_PACK_ROW_LISTS:    return {row_lists::tasks, row_lists::run};
    case MMM_PACK_ROW_GROUPS:   return {row_groups::tasks, row_groups::run};
    case MMM_PACK_PATTERNS:     return {patterns::tasks, patterns::run};
    case MMM_PACK_LIVE_VECTORS: return {live_vectors::tasks, live_vectors::run};
    case MMM_PACK_PANELS:       return {panels::tasks, panels::run};
    case MMM_PATTERN:           return {result_tiles, pattern::run};
    case MMM_STRIPS:            return {result_tiles, strips::run};
    case MMM_ROWS:              return {result_tiles, rows::run};
    case MMM_TILES:             return {result_tiles, tiles::run};
    case MMM_STREAM:            return {result_tiles, stream::run<stream::Plain>};
    case MMM_STREAM_EXACT:      return {result_tiles, stream::run<stream::Exact>};
    case MMM_STREAM_FUSED:      return {result_tiles, stream::run<stream::Fused>};
    case MMM_DOTS:              return {result_tiles, dots::run<dots::add_ordered>};
    case MMM_DOTS_UNORDERED:    return {result_tiles, dots::run<dots::add_unordered>};
    case MMM_COPY:              return {copy::tasks, copy::run};
    case MMM_FIND_LIVE_DEPTHS:  return {live_depths::tasks, live_depths::run};
    case MMM_FIND_CUTOFFS:      return {cutoffs::tasks, cutoffs::run};
    default:                    return kNoStep;
  }
  // clang-format on
}

}  // namespace
}  // namespace mmm

using namespace mmm;

int64_t mmm_signature() { return mmm_make_signature(simd::kBytes, sizeof(Real)); }

int64_t mmm_run(mmm_job* job) {
  return run_slice(*job, {find_step(job->pack_a), find_step(job->pack_b), find_step(job->step)});
}

void mmm_sample(const mmm_matrix* a, const mmm_matrix* b, int64_t m, int64_t k, int64_t n,
                int64_t band_rows, int64_t probes, mmm_estimate* estimate) {
  for (const sample::Probe probe : {sample::fetch_run, sample::read_run}) {
    sample::estimate_bands(probe, *a, m, k, band_rows, probes, *estimate);
    estimate->depths = sample::estimate_depths(probe, *a, m, k, probes);
    sample::estimate_b(probe, *b, k, n, probes, *estimate);
  }
}
