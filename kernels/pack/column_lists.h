// A's non-zeros by column, for strips. A cell is tile_rows rows by tile_depth depths.
//
//   counts[cell][tile_depth + 1]   int32: where each depth's list starts, and the last one ends
//   values[cell][capacity]         the lists, end to end
//   index[cell][capacity]          uint16: the row times the vector size, an offset into a strip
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

inline Grid grid(const Job& job) { return {job.m, job.tile_rows, job.k, job.tile_depth}; }

inline Cell cell(const Job& job, int64_t index) {
  const int64_t capacity = min(job.tile_depth, job.k) * job.tile_rows + 2 * kCacheLine;
  return {static_cast<int32_t*>(job.packed_a.counts) + index * (job.tile_depth + 1),
          static_cast<Real*>(job.packed_a.values) + index * capacity,
          static_cast<uint16_t*>(job.packed_a.index) + index * capacity};
}

// Writes kUnroll entries of padding at `at`, and returns where the next list starts.
inline int64_t pad(const Job& job, const Cell& lists, int64_t at) {
  static_assert(kUnroll == 4);
  const uint64_t spare = (job.tile_rows * 0x0001'0001'0001'0001 + 0x0003'0002'0001'0000) * uint64_t{simd::kBytes};
  memset(lists.values + at, 0, kUnroll * sizeof(Real));
  memcpy(lists.offsets + at, &spare, sizeof spare);
  return round_up(at, kUnroll);
}

inline void compress_columns(const Job& job, Tile tile, Cell lists, Scratch scratch) {
  int64_t count = 0;
  for_each_row(transposed(job.a), {tile.cols, tile.rows}, scratch, [&](int64_t depth, Line column) {
    lists.starts[depth - tile.cols.first] = count;
    count += column.compress<simd::kBytes>(lists.values + count, lists.offsets + count);
    count = pad(job, lists, count);
  });
  lists.starts[tile.cols.size] = count;
}

// A counting sort of the non-zeros. It reads long runs of A and moves no zero, and so beats
// transposing wherever strips is the right kernel.
inline void sort_rows(const Job& job, Tile tile, Cell lists, Scratch scratch) {
  const int64_t height = tile.rows.size, width = tile.cols.size;
  Real* __restrict values = scratch.take<Real>(height * width + kLanes);
  uint16_t* __restrict depths = scratch.take<uint16_t>(height * width + kLanes);
  int32_t* __restrict ends = scratch.take<int32_t>(height);
  int32_t* __restrict cursors = scratch.take<int32_t>(width);
  int64_t count = 0;
  for_each_row(job.a, tile, scratch, [&](int64_t row, Line line) {
    count += line.compress<1>(values + count, depths + count);
    ends[row - tile.rows.first] = count;
  });

  memset(cursors, 0, width * sizeof(int32_t));
  for (int64_t e = 0; e < count;) {
    prefetch<2>(lists.values + e, 32 * sizeof(Real));
    prefetch<2>(lists.offsets + e, 1);
    for (const int64_t end = min(e + 32, count); e < end; ++e) ++cursors[depths[e]];
  }
  int64_t total = 0;
  for (int64_t depth = 0; depth < width; ++depth) {
    const int64_t length = cursors[depth];
    lists.starts[depth] = cursors[depth] = total;
    total = pad(job, lists, total + length);
  }
  lists.starts[width] = total;

  for (int64_t i = 0, e = 0; i < height; ++i)
    for (const int64_t end = ends[i]; e < end; ++e) {
      const uint32_t slot = cursors[depths[e]]++;
      lists.values[slot] = values[e];
      lists.offsets[slot] = i * simd::kBytes;
    }
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % kUnroll == 0 && (job.tile_rows + kUnroll) * simd::kBytes <= 1 << 16);
  const auto pack = stored_by_rows(job.a) ? sort_rows : compress_columns;
  pack(job, grid(job)[task], cell(job, task), scratch);
}

}  // namespace mmm::column_lists
