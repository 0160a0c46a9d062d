// Rows skips the zeros of A alone, by the loop in cells.h. A task takes one panel of a packed B.
// With bitmaps, a cell's depths of that panel are in L1. With lists they may be more, and in L2,
// which is better where A is so sparse that the sums would be loaded and stored for a few terms.
#pragma once

#include "multiply/cells.h"
#include "pack/panels.h"

namespace mmm::rows {

// Part of the panel that is due next, fetched a little with each row.
struct Upcoming {
  const Real* panel;
  int64_t first_byte, bytes_per_row;

  void operator()(int64_t row) const {
    prefetch<2>(panel, bytes_per_row, first_byte + row * bytes_per_row);
  }
};

template <class Cell>
void run(const Job& job, int64_t task, Scratch scratch) {
  constexpr int kRowBytes = cells::kWidth<Cell> * sizeof(Real);
  assert(job.tile_cols == cells::kWidth<Cell> && job.tile_rows % kListRows == 0);
  const Tile tile = result_tile(job, task);
  Real* const sums = scratch.take<Real>(tile.rows.size * job.tile_cols);
  const int64_t bytes = job.tile_depth * kRowBytes;
  const int64_t bytes_per_row = min(round_up(ceil_div(bytes, tile.rows.size), kCacheLine), 1024);
  for (int64_t depth = 0; depth < job.k; depth += job.tile_depth) {
    const Real* const panel = panels::panel_row(job, depth, tile.cols.first);
    cells::add_cells<Cell>(job, tile, depth, panel, sums, scratch, [=](int64_t row) {
      const int64_t done = row * bytes_per_row;
      return Upcoming{panel, bytes + done, done < bytes ? bytes_per_row : 0};
    });
  }
}

inline int64_t scratch_bytes(const Job& job) {
  return Writer::scratch_bytes(job.c, job.tile_cols) + line_bytes(job.tile_rows * job.tile_cols);
}

inline const Register<result_tiles, run<row_lists::Cell>, scratch_bytes> kListRowsStep("list_rows");
inline const Register<result_tiles, run<row_bitmaps::Cell>, scratch_bytes> kBitmapRows(
    "bitmap_rows");

}  // namespace mmm::rows
