// The parameters of a product, which its kernel and its packing passes take.
#pragma once

#include "io/output.h"
#include "step.h"

namespace mmm {

// The arrays of a packed operand. Each file in pack/ draws its own.
struct Packed {
  void* values;
  void* index;
  void* counts;
  int64_t compact;  // lists lie end to end, with no room to spare
  MMM_FIELDS(Packed, values, index, counts, compact)
};

// C = A * B, where A is m x k and B is k x n.
struct Job {
  int64_t m, k, n;
  int64_t tile_rows, tile_depth, tile_cols;
  int64_t base;                    // vectors per pattern bit
  int64_t by_columns;              // take tiles down C's columns, not along its rows
  int64_t reads_when_due;          // do not fetch the next block of B while multiplying one
  int64_t block_cells;             // the tile_depths of B that rows_by_blocks packs at a time
  int64_t a_in_place, b_in_place;  // gemm does not copy it, unless it must
  int64_t threads;                 // that a packing pass should have tasks for
  Packed packed_a, packed_b;
  Matrix a, b;
  Output c;
  MMM_FIELDS(Job, m, k, n, tile_rows, tile_depth, tile_cols, base, by_columns, reads_when_due,
             block_cells, a_in_place, b_in_place, threads, packed_a, packed_b, a, b, c)
};

// A packing pass's tasks: bands of rows, cut at multiples of `unit`. Long runs are the quickest to
// read, so they are shortened only until each thread has a few tasks.
inline Grid packing_grid(const Job& job, int64_t rows, int64_t band, int64_t cols, int64_t widest,
                         int64_t unit) {
  constexpr int kTasksPerThread = 2, kShortestRun = 128;
  const int64_t across =
      ceil_div(kTasksPerThread * max(1, job.threads), ceil_div(max(1, rows), band));
  const int64_t width = job.threads > 1 ? max(ceil_div(cols, across), kShortestRun) : widest;
  return {rows, band, cols, max(unit, min(round_up(width, unit), widest / unit * unit))};
}

inline Grid result_grid(const Job& job) { return {job.m, job.tile_rows, job.n, job.tile_cols}; }

inline int64_t result_tiles(const Job& job) { return result_grid(job).size(); }

inline Tile result_tile(const Job& job, int64_t task) {
  const Grid grid = result_grid(job);
  return job.by_columns ? grid.at(task % grid.down(), task / grid.down()) : grid[task];
}

}  // namespace mmm
