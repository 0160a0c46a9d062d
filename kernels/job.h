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
  int64_t base;            // vectors per pattern bit
  int64_t by_columns;      // take tiles down C's columns, not along its rows
  int64_t reads_when_due;  // do not fetch the next block of B while multiplying one
  Packed packed_a, packed_b;
  Matrix a, b;
  Output c;
  MMM_FIELDS(Job, m, k, n, tile_rows, tile_depth, tile_cols, base, by_columns, reads_when_due,
             packed_a, packed_b, a, b, c)
};

inline Grid result_grid(const Job& job) { return {job.m, job.tile_rows, job.n, job.tile_cols}; }

inline int64_t result_tiles(const Job& job) { return result_grid(job).size(); }

inline Tile result_tile(const Job& job, int64_t task) {
  const Grid grid = result_grid(job);
  return job.by_columns ? grid.at(task % grid.down(), task / grid.down()) : grid[task];
}

}  // namespace mmm
