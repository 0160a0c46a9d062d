// All of B, for rows, in panels that are as wide as its sums. A panel has k | 1 rows, to spread
// panels over cache sets.
//
//   values[n / kPanel][k | 1][kPanel]   columns past n are zeros
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::panels {

inline Real* panel_row(const Job& job, int64_t depth, int64_t col) {
  return static_cast<Real*>(job.packed_b.values) + col * (job.k | 1) + depth * kPanel;
}

inline Grid grid(const Job& job) { return {job.k, kBand, job.n, line_width(job.b)}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const Tile tile = grid(job)[task];
  const int64_t width = tile.cols.size, slots = job.k | 1;
  Real* const first = panel_row(job, 0, tile.cols.first);
  for_each_row(job.b, tile, scratch, [=](int64_t depth, Line line) {
    for (int64_t col = 0; col < width; col += kPanel) {
      Real* target = first + col * slots + depth * kPanel;
      if (col + kPanel <= width) {
        line.part({col, kPanel}).copy_to(target);
      } else {
        memset(target, 0, kPanel * sizeof(Real));
        line.part({col, width - col}).copy_to(target);
      }
    }
  });
}

inline int64_t scratch_bytes(const Job& job) { return reader_bytes(job.b, line_width(job.b)); }

inline const Register<tasks, run, scratch_bytes> kPanels("panels");

}  // namespace mmm::panels
