// Rows skips the zeros of A alone. It holds one panel's width of a row of C in registers and adds
// a row of the panel for each non-zero. Every multiply-add loads a vector of B, so its speed is
// that of the cache that holds tile_depth rows of the panel: L1 when A is dense enough to pay for
// short lists, else L2.
#pragma once

#include "io/write.h"
#include "job.h"
#include "pack/panels.h"
#include "pack/row_lists.h"

namespace mmm::rows {

// Part of the panel that is due next, fetched a little with each row.
struct Upcoming {
  const Real* panel;
  int64_t first_byte, bytes_per_row;

  static constexpr int64_t stride = kPanel;  // of the sums
  void fetch(int64_t row) const {
    prefetch<2>(panel, bytes_per_row, first_byte + row * bytes_per_row);
  }
};

// Adds one cell of lists to the sums of its rows, or to zero if it is the first.
template <bool kFirst, int kVectors, class Next>
[[gnu::noinline]] void add_cell(row_lists::Cell cell, int64_t rows, const Real* panel, Real* sums,
                                Next next) {
  int64_t e = cell.starts[0];
  for (int64_t i = 0; i < rows; ++i, sums += next.stride) {
    next.fetch(i);
    Vec sum[kVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) sum[v] = kFirst ? Vec{} : simd::load(sums + v * kLanes);
    for (const int64_t end = cell.starts[i + 1]; e < end; ++e) {
      const Vec scale = simd::broadcast(cell.values[e]);
      const Real* b = panel + cell.depths[e] * (8 / sizeof(Real));
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v)
        sum[v] = simd::fma(scale, simd::load(b + v * kLanes), sum[v]);
    }
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) simd::store(sums + v * kLanes, sum[v]);
  }
}

// The last panel may be narrow.
template <bool kFirst, class Next = Upcoming>
inline auto cell_adder(int64_t cols) {
  return cols > kPanel / 2   ? add_cell<kFirst, kPanelVectors, Next>
         : cols > kPanel / 4 ? add_cell<kFirst, kPanelVectors / 2, Next>
                             : add_cell<kFirst, kPanelVectors / 4, Next>;
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_cols == kPanel && job.tile_rows % kListRows == 0);
  const auto [rows, cols] = result_tile(job, task);
  Writer writer(job.c, cols, scratch);
  Real* sums = scratch.take<Real>(rows.size * kPanel);
  if (job.c.accumulate) {
    if (cols.size < kPanel) memset(sums, 0, rows.size * kPanel * sizeof(Real));
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * kPanel);
  }
  const int64_t tile_bytes = job.tile_depth * kPanel * sizeof(Real);
  const int64_t bytes_per_row = min(round_up(ceil_div(tile_bytes, rows.size), kCacheLine), 1024);
  for (int64_t depth = 0; depth < job.k; depth += job.tile_depth) {
    const Real* panel = panels::panel_row(job, depth, cols.first);
    const auto add = depth == 0 && !job.c.accumulate ? cell_adder<true>(cols.size)
                                                     : cell_adder<false>(cols.size);
    const int64_t next_byte = min(job.tile_depth, job.k - depth) * kPanel * sizeof(Real);
    for (int64_t first = 0; first < rows.size; first += kListRows) {
      const int64_t end = min(first + kListRows, rows.size);
      if (end < rows.size) {
        const row_lists::Cell next = row_lists::cell(job, rows.first + end, depth);
        prefetch(next.starts, 3 * kCacheLine);
        const int64_t start = job.packed_a.compact ? next.starts[0] : 0;
        prefetch(next.values + start, 4 * kCacheLine);
        prefetch(next.depths + start, 2 * kCacheLine);
      }
      add(row_lists::cell(job, rows.first + first, depth), end - first, panel,
          sums + first * kPanel, {panel, next_byte + first * bytes_per_row, bytes_per_row});
      if (depth + job.tile_depth >= job.k)
        for (int64_t i = first; i < end; ++i) writer.write(rows.first + i, sums + i * kPanel);
    }
  }
}

inline int64_t scratch_bytes(const Job& job) {
  return Writer::scratch_bytes(job.c, job.tile_cols) + line_bytes(job.tile_rows * kPanel);
}

inline const Register<result_tiles, run, scratch_bytes> kRows("rows");

}  // namespace mmm::rows
