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
  char* slots;
  uint16_t* counts;
  int64_t slot_bytes;
};

inline Lists lists_at(const Job& job, int64_t row, int64_t depth) {
  const int64_t index = row / job.tile_rows * job.k + depth;
  const int64_t lines = ceil_div((job.tile_rows / 4 + 1) * sizeof(Quad), kCacheLine) | 1;
  return {static_cast<char*>(job.packed_a.values) + index * lines * kCacheLine,
          static_cast<uint16_t*>(job.packed_a.counts) + index, lines * kCacheLine};
}

inline void put(char* slot, uint64_t place, Real value, int64_t row) {
  Quad& quad = reinterpret_cast<Quad*>(slot)[place / 4];
  quad.values[place % 4] = value;
  quad.offsets[place % 4] = row * simd::kBytes;
}

// Appends a row's non-zeros to their lists. Four at a time, with every load before the first store;
// the last one is repeated to make up the four, and so is written again to the same place.
inline void scatter(Line line, int64_t row, Lists lists, uint16_t* sizes, uint16_t* found) {
  const int64_t count = line.find_live(found);
  if (!count) return;
  found[count] = found[count + 1] = found[count + 2] = found[count - 1];
  for (int64_t e = 0; e < count; e += 4) {
    uint64_t depths[4], places[4];
    Real values[4];
#pragma GCC unroll 4
    for (int u = 0; u < 4; ++u) {
      depths[u] = found[e + u];
      places[u] = sizes[depths[u]];
      values[u] = line.data[depths[u]];
    }
#pragma GCC unroll 4
    for (int u = 0; u < 4; ++u) {
      char* slot = lists.slots + depths[u] * lists.slot_bytes;
      sizes[depths[u]] = places[u] + 1;
      put(slot, places[u], values[u], row);
      prefetch<2>(slot + places[u] / 4 * sizeof(Quad), 1, kCacheLine + sizeof(Quad));
    }
  }
}

inline Grid grid(const Job& job) { return {job.m, job.tile_rows, job.k, job.tile_depth}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % 4 == 0 && (job.tile_rows + kSpareRows) * simd::kBytes <= 1 << 16);
  const Tile tile = grid(job)[task];
  const Range rows = tile.rows, depths = tile.cols;
  const Lists lists = lists_at(job, rows.first, depths.first);
  uint16_t* const sizes = scratch.take<uint16_t>(depths.size);
  uint16_t* const found = scratch.take<uint16_t>(max(rows.size, depths.size) + kListSlack);

  if (stored_by_rows(job.a)) {
    memset(sizes, 0, depths.size * sizeof(uint16_t));
    for (int64_t d = 0; d < depths.size; ++d) prefetch<2>(lists.slots + d * lists.slot_bytes, 1);
    for_each_row(job.a, tile, scratch, [=](int64_t row, Line line) {
      scatter(line, row - rows.first, lists, sizes, found);
    });
  } else {
    for_each_row(transposed(job.a), {depths, rows}, scratch, [=](int64_t depth, Line column) {
      const int64_t d = depth - depths.first, count = sizes[d] = column.find_live(found);
      for (int64_t e = 0; e < count; ++e)
        put(lists.slots + d * lists.slot_bytes, e, column.data[found[e]], found[e]);
    });
  }
  for (int64_t d = 0; d < depths.size; ++d) {
    for (int u = 0; u < 3; ++u)
      put(lists.slots + d * lists.slot_bytes, sizes[d] + u, 0, job.tile_rows + u);
    lists.counts[d] = ceil_div(sizes[d], 4);
  }
}

}  // namespace mmm::column_lists
