// A's non-zeros by column, for strips. A cell is tile_rows rows by kBand depths.
//
//   counts[cell][kBand + 1]   int32: where each depth's list starts, and the last one ends
//   values[cell][capacity]    the lists, end to end
//   index[cell][capacity]     uint16: the row times the vector size, a byte offset into a strip
//
// Each list is padded to a multiple of kUnroll with zeros that point at spare rows of the strip.
#pragma once

#include "io/read.h"

namespace mmm::column_lists {

struct Cell {
  int32_t* starts;
  Real* values;
  uint16_t* offsets;
};

inline Grid grid(const Job& job) { return {job.m, job.tile_rows, job.k, kBand}; }

inline Cell cell(const Job& job, int64_t index) {
  const int64_t capacity = min(kBand, job.k) * job.tile_rows + 2 * kCacheLine;
  return {static_cast<int32_t*>(job.packed_a.counts) + index * (kBand + 1),
          static_cast<Real*>(job.packed_a.values) + index * capacity,
          static_cast<uint16_t*>(job.packed_a.index) + index * capacity};
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % kUnroll == 0 && (job.tile_rows + kUnroll) * simd::kBytes <= 1 << 16);
  const auto [rows, depths] = grid(job)[task];
  const Cell lists = cell(job, task);
  const int64_t height = rows.size, first_depth = depths.first;
  uint16_t spare[kUnroll];
  for (int u = 0; u < kUnroll; ++u) spare[u] = (job.tile_rows + u) * simd::kBytes;
  int64_t count = 0;
  for_each_row(transposed(job.a), {depths, rows}, scratch, [&](int64_t depth, const Real* column) {
    lists.starts[depth - first_depth] = count;
    count +=
        simd::compress<simd::kBytes>(column, height, lists.values + count, lists.offsets + count);
    memset(lists.values + count, 0, kUnroll * sizeof(Real));
    memcpy(lists.offsets + count, spare, sizeof spare);
    count = round_up(count, kUnroll);
  });
  lists.starts[depths.size] = count;
}

}  // namespace mmm::column_lists
