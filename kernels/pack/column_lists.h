// A's non-zeros by column, for strips. Each depth of each tile of rows has a slot of its own, so
// one pass along A's rows fills them. A slot is an odd number of cache lines, to spread over sets.
//
//   counts[m / tile_rows][k]        uint16: quads
//   values[m / tile_rows][k][slot]  quads
//
// The last quad of a list is filled up with zeros that point at spare rows of the strip.
#pragma once

#include "io/read.h"

namespace mmm::column_lists {

struct Quad {
  Real values[4];
  uint16_t offsets[4];  // the row times the vector size: bytes into a strip
};

inline constexpr int kSpareRows = 4;

// The lists of one tile of rows, from some depth on.
struct Lists {
  Quad* slots;
  uint16_t* counts;
  int64_t slot_quads;
};

inline Lists lists_at(const Job& job, int64_t row, int64_t depth) {
  const int64_t index = row / job.tile_rows * job.k + depth;
  const int64_t slot_quads = round_up(job.tile_rows / 4 + 1, 8) | 8;
  return {static_cast<Quad*>(job.packed_a.values) + index * slot_quads,
          static_cast<uint16_t*>(job.packed_a.counts) + index, slot_quads};
}

// A place counts entries from the start of `slots`.
inline void put(Quad* slots, uint64_t place, Real value, int64_t row) {
  slots[place / 4].values[place % 4] = value;
  slots[place / 4].offsets[place % 4] = row * simd::kBytes;
}

// Appends a row's non-zeros to their lists.
[[gnu::noinline]] inline void scatter(Line line, int64_t row, Quad* slots, uint32_t* ends,
                                      uint16_t* found) {
  const uint16_t* const last = found + line.find_live(found);
  const Real* const entries = line.data;
#pragma GCC unroll 2
  for (; found < last; ++found) {
    const uint64_t depth = *found, place = ends[depth]++;
    put(slots, place, entries[depth], row);
    prefetch<2>(slots + place / 4, 1, kCacheLine + sizeof(Quad));
  }
}

inline Grid grid(const Job& job) { return {job.m, job.tile_rows, job.k, job.tile_depth}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % 4 == 0 && (job.tile_rows + kSpareRows) * simd::kBytes <= 1 << 16);
  const Tile tile = grid(job)[task];
  const Range rows = tile.rows, depths = tile.cols;
  const Lists lists = lists_at(job, rows.first, depths.first);
  const int64_t slot_places = 4 * lists.slot_quads;
  uint32_t* const ends = scratch.take<uint32_t>(depths.size);
  uint16_t* const found = scratch.take<uint16_t>(max(rows.size, depths.size) + kListSlack);
  for (int64_t d = 0; d < depths.size; ++d) {
    ends[d] = d * slot_places;
    prefetch<2>(lists.slots + d * lists.slot_quads, 1);
  }

  if (stored_by_rows(job.a)) {
    for_each_row(job.a, tile, scratch, [=](int64_t row, Line line) {
      scatter(line, row - rows.first, lists.slots, ends, found);
    });
  } else {
    for_each_row(transposed(job.a), {depths, rows}, scratch, [=](int64_t depth, Line column) {
      const int64_t d = depth - depths.first, first = ends[d], count = column.find_live(found);
      for (int64_t e = 0; e < count; ++e)
        put(lists.slots, first + e, column.data[found[e]], found[e]);
      ends[d] += count;
    });
  }
  for (int64_t d = 0; d < depths.size; ++d) {
    for (int u = 0; u < 3; ++u) put(lists.slots, ends[d] + u, 0, job.tile_rows + u);
    lists.counts[d] = ceil_div(ends[d] - d * slot_places, 4);
  }
}

}  // namespace mmm::column_lists
