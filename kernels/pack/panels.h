// All of B, for rows, in panels that are tile_cols wide, as its sums are. A panel has k | 1 rows,
// to spread panels over cache sets.
//
//   values[n / tile_cols][k | 1][tile_cols]   columns past n are zeros
#pragma once

#include "pack/blocks.h"

namespace mmm::panels {

inline Real* panel_row(const Job& job, int64_t depth, int64_t col) {
  return static_cast<Real*>(job.packed_b.values) + col * (job.k | 1) + depth * job.tile_cols;
}

inline Grid grid(const Job& job) {
  return packing_grid(job, job.k, kBand, job.n, line_width(job.b), job.tile_cols);
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

template <int kPanel>
void pack(const Job& job, Tile tile, Scratch scratch) {
  const blocks::Panels panels{panel_row(job, tile.rows.first, tile.cols.first),
                              ceil_div(tile.cols.size, kPanel), (job.k | 1) * kPanel};
  blocks::pack<kPanel>(job.b, tile, panels, scratch);
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  constexpr int kNarrow = kListVectors * kLanes, kWide = kBitmapVectors * kLanes;
  assert(job.tile_cols == kNarrow || job.tile_cols == kWide);
  (job.tile_cols == kWide ? pack<kWide> : pack<kNarrow>)(job, grid(job)[task], scratch);
}

inline int64_t scratch_bytes(const Job& job) { return reader_bytes(job.b, line_width(job.b)); }

inline const Register<tasks, run, scratch_bytes> kPanels("panels");

}  // namespace mmm::panels
