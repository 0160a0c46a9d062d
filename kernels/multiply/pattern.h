// The method of Wheatman, Madhyastha and Burns. For each non-zero of A it calls, through B's array
// of function pointers, the code that updates just the live vectors of a row of C. The calls cannot
// be predicted and each does little, so the other kernels beat it everywhere.
#pragma once

#include "io/write.h"
#include "job.h"
#include "pack/blocked_rows.h"
#include "pack/patterns.h"

namespace mmm::pattern {

// Halves the longer side of C until one tile is left, so that consecutive tasks share operands.
inline Tile split(const Grid& grid, Range down, Range across, int64_t task) {
  if (down.size * across.size == 1) return grid.at(down.first, across.first);
  Range& longer = down.size >= across.size ? down : across;
  const Range second{longer.first + longer.size / 2, longer.size - longer.size / 2};
  longer.size /= 2;
  if (const int64_t first_half = down.size * across.size; task >= first_half) {
    task -= first_half;
    longer = second;
  }
  return split(grid, down, across, task);
}

// Adds the products of these depth blocks to the sums, the lower half first.
inline void add_blocks(const Job& job, const Tile& tile, Range blocks, Real* sums) {
  if (blocks.size > 1) {
    const int64_t half = blocks.size / 2;
    add_blocks(job, tile, {blocks.first, half}, sums);
    return add_blocks(job, tile, {blocks.first + half, blocks.size - half}, sums);
  }
  const int64_t width = job.tile_cols, step = patterns::pattern_cols(job), calls = width / step;
  const int64_t first_row = tile.cols.first / width * job.k + blocks.first * kBlock;
  const Real* b = static_cast<const Real*>(job.packed_b.values) + first_row * width;
  const auto* updates =
      static_cast<const patterns::Update*>(job.packed_b.index) + first_row * calls;
  for (int64_t row = tile.rows.first; row < tile.rows.end(); ++row, sums += width) {
    const blocked_rows::Row a = blocked_rows::row_of(job, blocks.first, row);
    for (int64_t e = 0, count = *a.count; e < count; ++e) {
      const int64_t depth = a.offsets[e];
      for (int64_t call = 0; call < calls; ++call)
        updates[depth * calls + call](sums + call * step, simd::broadcast(a.values[e]),
                                      b + depth * width + call * step);
    }
  }
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const Grid grid = result_grid(job);
  const Tile tile = split(grid, {0, grid.down()}, {0, grid.across()}, task);
  const int64_t width = job.tile_cols;
  Writer writer(job.c, tile.cols, scratch);
  Real* sums = scratch.take<Real>(tile.rows.size * width);
  for (int64_t i = 0; i < tile.rows.size; ++i) {
    if (tile.cols.size < width) memset(sums + i * width, 0, width * sizeof(Real));
    writer.start(tile.rows.first + i, sums + i * width);
  }
  add_blocks(job, tile, {0, ceil_div(job.k, kBlock)}, sums);
  for (int64_t i = 0; i < tile.rows.size; ++i) writer.write(tile.rows.first + i, sums + i * width);
}

inline int64_t scratch_bytes(const Job& job) {
  return Writer::scratch_bytes(job.c, job.tile_cols) + line_bytes(job.tile_rows * job.tile_cols);
}

inline const Register<result_tiles, run, scratch_bytes> kPattern("pattern");

}  // namespace mmm::pattern
