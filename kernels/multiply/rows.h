// Rows skips the zeros of A alone. It holds one panel's width of a row of C in registers and adds
// a row of the panel for each non-zero. Every multiply-add loads a vector of B, so its speed is
// that of the cache that holds tile_depth rows of the panel: L1 when A is dense enough to pay for
// short lists, else L2.
#pragma once

#include "io/write.h"
#include "pack/panels.h"
#include "pack/row_lists.h"

namespace mmm::rows {

// Adds one cell of lists to the sums of its rows, or to zero if it is the first.
template <bool kFirst>
[[gnu::noinline]] void add_cell(row_lists::Cell cell, int64_t rows, const Real* panel, Real* sums) {
  int64_t e = 0;
  for (int64_t i = 0; i < rows; ++i, sums += kPanel) {
    Vec sum[kPanelVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kPanelVectors; ++v) sum[v] = kFirst ? Vec{} : simd::load(sums + v * kLanes);
    for (const int64_t end = cell.starts[i + 1]; e < end; ++e) {
      const Vec scale = simd::broadcast(cell.values[e]);
      const Real* b = panel + cell.depths[e] * (8 / sizeof(Real));
#pragma GCC unroll 8
      for (int v = 0; v < kPanelVectors; ++v)
        sum[v] = simd::fma(scale, simd::load(b + v * kLanes), sum[v]);
    }
#pragma GCC unroll 8
    for (int v = 0; v < kPanelVectors; ++v) simd::store(sums + v * kLanes, sum[v]);
  }
}

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_cols == kPanel && job.tile_rows % kListRows == 0);
  const auto [rows, cols] = result_tile(job, task);
  Writer writer(job, cols, scratch);
  Real* sums = scratch.take<Real>(rows.size * kPanel);
  if (job.accumulate) {
    if (cols.size < kPanel) memset(sums, 0, rows.size * kPanel * sizeof(Real));
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * kPanel);
  }
  for (int64_t depth = 0; depth < job.k; depth += job.tile_depth) {
    const Real* panel = panels::panel_row(job, depth, cols.first);
    const auto add = depth == 0 && !job.accumulate ? add_cell<true> : add_cell<false>;
    for (int64_t i = 0; i < rows.size; i += kListRows) {
      if (i + kListRows < rows.size) {
        const row_lists::Cell next = row_lists::cell(job, rows.first + i + kListRows, depth);
        prefetch(next.starts, 3 * kCacheLine);
        prefetch(next.values, 4 * kCacheLine);
        prefetch(next.depths, 2 * kCacheLine);
      }
      add(row_lists::cell(job, rows.first + i, depth), min(kListRows, rows.size - i), panel,
          sums + i * kPanel);
    }
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * kPanel);
}

}  // namespace mmm::rows
