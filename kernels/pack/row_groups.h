// All of A, for tiles, so that one depth of a group of rows is contiguous.
//
//   values[m / kGroupRows][k][kGroupRows]   rows past m are zeros
#pragma once

#include "io/read.h"

namespace mmm::row_groups {

inline Real* group_of(const Job& job, int64_t row) {
  return static_cast<Real*>(job.packed_a.values) + row * job.k;
}

inline Grid grid(const Job& job) {
  // Long runs along the stored direction, and few enough groups that their lines stay in L1.
  return stored_by_rows(job.a) ? Grid{job.m, kGroupRows, job.k, kMaxLine}
                               : Grid{job.m, 8 * kGroupRows, job.k, kBlock};
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  const Tile tile = grid(job)[task];
  Real* const first = group_of(job, tile.rows.first);
  const int64_t k = job.k, height = tile.rows.size;
  for_each_row(transposed(job.a), {tile.cols, tile.rows}, scratch, [=](int64_t depth, Line column) {
    for (int64_t row = 0; row < height; row += kGroupRows)
      for (int i = 0; i < kGroupRows; i += kLanes) {
        const int64_t left = height - row - i;
        simd::store(first + row * k + depth * kGroupRows + i,
                    left > 0 ? simd::load_up_to(column.data + row + i, left) : Vec{});
      }
  });
}

}  // namespace mmm::row_groups
