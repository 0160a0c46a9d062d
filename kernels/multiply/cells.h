// The loop of rows and of rows_by_blocks. It holds one panel's width of a row of C in registers,
// and adds a row of the panel for each non-zero of A. Every multiply-add loads a vector of B, so
// its speed is that of the cache that holds the cell's depths of the panel.
//
// A is in one of two formats, row lists or row bitmaps. The Cell of each has:
//
//   kVectors                 of the panels that it meets
//   at(job, row, depth)      the cell that starts there
//   walk(next)               an object whose for_row(i, visit) calls visit(value, offset) for each
//                            non-zero, with an offset into the panel. Rows come in order, and the
//                            next cell is fetched meanwhile.
#pragma once

#include "io/write.h"
#include "pack/row_bitmaps.h"
#include "pack/row_lists.h"

namespace mmm::cells {

template <class Cell>
inline constexpr int kWidth = Cell::kVectors * kLanes;

// Adds one cell to the sums of its rows, or to zero if it is the first.
template <bool kFirst, int kVectors, class Cell, class Fetch>
[[gnu::noinline]] void add_cell(Cell cell, Cell next, int64_t rows, const Real* panel, Real* sums,
                                Fetch fetch) {
  auto walk = cell.walk(next);
  for (int64_t i = 0; i < rows; ++i, sums += kWidth<Cell>) {
    fetch(i);
    Vec sum[kVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) sum[v] = kFirst ? Vec{} : simd::load(sums + v * kLanes);
    walk.for_row(i, [&](Real value, uint64_t offset) __attribute__((always_inline)) {
      const Vec scale = simd::broadcast(value);
      const Real* b = panel + offset;
      asm("" : "+r"(b));  // on Intel, a load with an index does not fuse with its multiply-add
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v)
        sum[v] = simd::fma(scale, simd::load(b + v * kLanes), sum[v]);
    });
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) simd::store(sums + v * kLanes, sum[v]);
  }
}

// The last panel may be narrow.
template <bool kFirst, class Cell, class Fetch>
inline auto cell_adder(int64_t cols) {
  constexpr int kQuarter = Cell::kVectors / 4;
  static constexpr decltype(&add_cell<kFirst, kQuarter, Cell, Fetch>) kAdders[] = {
      add_cell<kFirst, kQuarter, Cell, Fetch>, add_cell<kFirst, 2 * kQuarter, Cell, Fetch>,
      add_cell<kFirst, 3 * kQuarter, Cell, Fetch>, add_cell<kFirst, 4 * kQuarter, Cell, Fetch>};
  return kAdders[(cols - 1) / (kQuarter * kLanes)];
}

// Adds the cells at one depth to a tile that is at most a panel wide. The first depth starts its
// sums, and the last writes them. fetcher(row) gives a cell what to call before each of its rows.
template <class Cell, class Fetcher>
void add_cells(const Job& job, Tile tile, int64_t depth, const Real* panel, Real* sums,
               Scratch scratch, Fetcher fetcher) {
  using Fetch = decltype(fetcher(0));
  constexpr int kPanel = kWidth<Cell>;
  const auto [rows, cols] = tile;
  const bool is_last = depth + job.tile_depth >= job.k, goes_on = depth == 0 && job.c.accumulate;
  std::optional<Writer> writer;
  if (is_last || goes_on) writer.emplace(job.c, cols, scratch);
  if (goes_on) {
    if (cols.size < kPanel) memset(sums, 0, rows.size * kPanel * sizeof(Real));
    for (int64_t i = 0; i < rows.size; ++i) writer->start(rows.first + i, sums + i * kPanel);
  }
  const auto add = depth || goes_on ? cell_adder<false, Cell, Fetch>(cols.size)
                                    : cell_adder<true, Cell, Fetch>(cols.size);
  Cell cell = Cell::at(job, rows.first, depth);
  for (int64_t first = 0; first < rows.size; first += kListRows) {
    const int64_t end = min(first + kListRows, rows.size);
    const Cell next = end < rows.size
                          ? Cell::at(job, rows.first + end, depth)
                          : Cell::at(job, rows.first, is_last ? 0 : depth + job.tile_depth);
    add(std::exchange(cell, next), next, end - first, panel, sums + first * kPanel, fetcher(first));
    for (int64_t i = first; i < end && is_last; ++i)
      writer->write(rows.first + i, sums + i * kPanel);
  }
}

}  // namespace mmm::cells
