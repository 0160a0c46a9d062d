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
inline constexpr int kStep = kListVectors * simd::kBytes / 8;

// multiply/cells.h says what the members are for.
struct Cell {
  static constexpr int kVectors = kListVectors;

  int32_t* starts;
  Real* values;
  uint16_t* depths;

  static Cell at(const Job& job, int64_t row, int64_t depth) {
    const int64_t index =
        row / kListRows * ceil_div(job.k, job.tile_depth) + depth / job.tile_depth;
    const int64_t capacity = job.packed_a.compact ? 0 : kListRows * job.tile_depth + kCacheLine;
    return {static_cast<int32_t*>(job.packed_a.counts) + index * (kListRows + 1),
            static_cast<Real*>(job.packed_a.values) + index * capacity,
            static_cast<uint16_t*>(job.packed_a.index) + index * capacity};
  }

  Cell walk(Cell next) const {
    prefetch(next.starts, 3 * kCacheLine);
    const int64_t start = next.values == values ? next.starts[0] : 0;  // they are compact
    prefetch(next.values + start, 4 * kCacheLine);
    prefetch(next.depths + start, 2 * kCacheLine);
    return *this;
  }

  template <class Visit>
  [[gnu::always_inline]] void for_row(int64_t i, Visit visit) const {
    for (int64_t e = starts[i], end = starts[i + 1]; e < end; ++e)
      visit(values[e], depths[e] * (8 / sizeof(Real)));
  }
};

inline Grid grid(const Job& job) {
  return packing_grid(job, job.m, kListRows, job.k, line_width(job.a), job.tile_depth);
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_depth * kStep <= 1 << 16);
  const Tile tile = grid(job)[task];
  const int64_t tile_depth = job.tile_depth, count = ceil_div(tile.cols.size, tile_depth);
  Cell* cells = scratch.take<Cell>(count);
  for (int64_t c = 0; c < count; ++c) {
    cells[c] = Cell::at(job, tile.rows.first, tile.cols.first + c * tile_depth);
    cells[c].starts[0] = 0;
  }
  for_each_row(job.a, tile, scratch, [&](int64_t row, Line line) {
    for (int64_t c = 0; c < count; ++c) {
      const Range depths = piece(c, tile_depth, tile.cols.size);
      int32_t* start = cells[c].starts + (row - tile.rows.first);
      const Line part = line.part(depths);
      start[1] = *start + part.compress<kStep>(cells[c].values + *start, cells[c].depths + *start);
    }
  });
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t width = max(line_width(job.a), job.tile_depth);
  return width / job.tile_depth * sizeof(Cell) + reader_bytes(job.a, width);
}

inline const Register<tasks, run, scratch_bytes> kRowLists("row_lists");

}  // namespace mmm::row_lists
