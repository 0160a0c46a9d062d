// A's non-zeros by row, for rows. A cell is kListRows rows by tile_depth depths.
//
//   counts[cell][kListRows + 1]   int32: where each row's list starts, and the last one ends
//   values[cell][capacity]        the lists, end to end
//   index[cell][capacity]         uint16: the depth within the cell, times kStep
//
// Lists that are kept are compact: the capacity is 0, and starts count from the first cell.
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::row_lists {

// An index times 8, which an address can do for free, is a byte offset into a panel.
inline constexpr int kStep = kPanel * sizeof(Real) / 8;

struct Cell {
  int32_t* starts;
  Real* values;
  uint16_t* depths;
};

inline Cell cell(const Job& job, int64_t row, int64_t depth) {
  const int64_t index = row / kListRows * ceil_div(job.k, job.tile_depth) + depth / job.tile_depth;
  const int64_t capacity = job.packed_a.compact ? 0 : kListRows * job.tile_depth + kCacheLine;
  return {static_cast<int32_t*>(job.packed_a.counts) + index * (kListRows + 1),
          static_cast<Real*>(job.packed_a.values) + index * capacity,
          static_cast<uint16_t*>(job.packed_a.index) + index * capacity};
}

inline Grid grid(const Job& job) {
  const int64_t cells = max(1, line_width(job.a) / job.tile_depth);
  return {job.m, kListRows, job.k, cells * job.tile_depth};
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_depth * kStep <= 1 << 16);
  const Tile tile = grid(job)[task];
  const int64_t tile_depth = job.tile_depth, count = ceil_div(tile.cols.size, tile_depth);
  Cell* cells = scratch.take<Cell>(count);
  for (int64_t c = 0; c < count; ++c) {
    cells[c] = cell(job, tile.rows.first, tile.cols.first + c * tile_depth);
    cells[c].starts[0] = 0;
  }
  for_each_row(job.a, tile, scratch, [&](int64_t row, Line line) {
    for (int64_t c = 0; c < count; ++c) {
      const Range depths = piece(c, tile_depth, tile.cols.size);
      int32_t* start = cells[c].starts + (row - tile.rows.first);
      uint16_t* const found = cells[c].depths + *start;
      const int64_t live = line.part(depths).compress(cells[c].values + *start, found);
      start[1] = start[0] + live;
#pragma GCC unroll 1
      for (int64_t e = 0; e < live; ++e) found[e] *= kStep;
    }
  });
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t width = grid(job).tile_cols;
  return width / job.tile_depth * sizeof(Cell) + reader_bytes(job.a, width);
}

inline const Register<tasks, run, scratch_bytes> kRowLists("row_lists");

}  // namespace mmm::row_lists
