// All of A, for tiles, so that one depth of a group of rows is contiguous.
//
//   values[m / kGroupRows][k][kGroupRows]   rows past m are zeros
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::row_groups {

inline Real* group_of(const Job& job, int64_t row) {
  return static_cast<Real*>(job.packed_a.values) + row * job.k;
}

inline Grid grid(const Job& job) {
  // Long runs along the stored direction, and few enough groups that their lines stay in L1.
  return stored_by_rows(job.a) ? packing_grid(job, job.m, kGroupRows, job.k, kMaxLine, kBand)
                               : packing_grid(job, job.m, 8 * kGroupRows, job.k, kBlock, kBand);
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

// Packs one group from a row-major matrix, a square of lanes at a time.
inline void interleave(const Matrix& a, Tile tile, Real* group, Scratch scratch) {
  const int64_t width = tile.cols.size, stride = round_up(width, kLanes) + kCacheLine;
  Real* buffers = scratch.take<Real>(kGroupRows * stride);
  RowReader reader(a, tile.cols, scratch);
  const Real* lines[kGroupRows];
  for (int i = 0; i < kGroupRows; ++i) {
    Real* buffer = buffers + i * stride;
    if (i >= tile.rows.size) memset(buffer, 0, width * sizeof(Real));
    lines[i] = i < tile.rows.size ? reader.read(tile.rows.first + i, buffer) : buffer;
  }
  Real* target = group + tile.cols.first * kGroupRows;
  int64_t d = 0;
  for (; d + kLanes <= width; d += kLanes, target += kLanes * kGroupRows) {
    prefetch(target, kLanes * kGroupRows * sizeof(Real), kPrefetchBytes / 2);
#pragma GCC unroll 8
    for (int first = 0; first < kGroupRows; first += kLanes) {
      const int i = min(first, kGroupRows - kLanes);  // the last square may overlap
      Vec v[kLanes];
      simd::load_transposed(lines + i, d, v);
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane)
        simd::store(target + lane * kGroupRows + i, v[lane]);
    }
  }
  for (; d < width; ++d)
    for (const Real* line : lines) *target++ = line[d];
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const Tile tile = grid(job)[task];
  Real* const first = group_of(job, tile.rows.first);
  const int64_t k = job.k, height = tile.rows.size;
  if (stored_by_rows(job.a)) return interleave(job.a, tile, first, scratch);
  for_each_row(transposed(job.a), {tile.cols, tile.rows}, scratch, [=](int64_t depth, Line column) {
    prefetch<2>(column.next, height * sizeof(Real));
    Real* target = first + depth * kGroupRows;
    int64_t row = 0;
    for (; row + kGroupRows <= height; row += kGroupRows)
      memcpy(target + row * k, column.data + row, kGroupRows * sizeof(Real));
    if (row == height) return;
    memset(target + row * k, 0, kGroupRows * sizeof(Real));
    memcpy(target + row * k, column.data + row, (height - row) * sizeof(Real));
  });
}

inline int64_t scratch_bytes(const Job& job) {
  return stored_by_rows(job.a) ? (kGroupRows + 1) * line_bytes(kMaxLine)
                               : reader_bytes(transposed(job.a), grid(job).tile_rows);
}

inline const Register<tasks, run, scratch_bytes> kRowGroups("row_groups");

}  // namespace mmm::row_groups
