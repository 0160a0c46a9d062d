// A's non-zeros by column, for strips. Each depth of each tile of rows has a slot of its own, so
// one pass along A's rows fills them. A slot is an odd number of cache lines, to spread over sets.
//
//   counts[m / tile_rows][k]        uint16: entries, with the padding
//   values[m / tile_rows][k][slot]  entries
//
// A list is padded to a multiple of kUnroll with zeros that point at spare rows of the strip.
#pragma once

#include "io/read.h"

namespace mmm::column_lists {

struct [[gnu::packed]] Entry {
  Real value;
  uint16_t offset;  // the row times the vector size: bytes into a strip
};

// The lists of one tile of rows, from some depth on.
struct Lists {
  char* slots;
  uint16_t* counts;
  int64_t slot_bytes;
};

inline Lists lists_at(const Job& job, int64_t row, int64_t depth) {
  const int64_t index = row / job.tile_rows * job.k + depth;
  const int64_t lines = ceil_div((job.tile_rows + kUnroll + 1) * sizeof(Entry), kCacheLine) | 1;
  return {static_cast<char*>(job.packed_a.values) + index * lines * kCacheLine,
          static_cast<uint16_t*>(job.packed_a.counts) + index, lines * kCacheLine};
}

// For float this is one store, which runs two bytes into the next entry.
inline void put(char* at, Real value, int64_t row) {
  if constexpr (sizeof(Entry) < sizeof(uint64_t)) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    const uint64_t entry = bits | row * simd::kBytes << 32;
    memcpy(at, &entry, sizeof entry);
  } else {
    *reinterpret_cast<Entry*>(at) = {value, uint16_t(row * simd::kBytes)};
  }
}

inline Grid grid(const Job& job) { return {job.m, job.tile_rows, job.k, job.tile_depth}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % kUnroll == 0 && (job.tile_rows + kUnroll) * simd::kBytes <= 1 << 16);
  const Tile tile = grid(job)[task];
  const Range rows = tile.rows, depths = tile.cols;
  const Lists lists = lists_at(job, rows.first, depths.first);
  char** const ends = scratch.take<char*>(depths.size);
  Real* const values = scratch.take<Real>(max(rows.size, depths.size) + kLanes);
  uint16_t* const found = scratch.take<uint16_t>(max(rows.size, depths.size) + kLanes);
  for (int64_t d = 0; d < depths.size; ++d) {
    ends[d] = lists.slots + d * lists.slot_bytes;
    prefetch<2>(ends[d], kCacheLine);
  }

  if (stored_by_rows(job.a))
    for_each_row(job.a, tile, scratch, [=](int64_t row, Line line) {
      const int64_t count = line.compress<1>(values, found);
      for (int64_t e = 0; e < count; ++e) {
        char*& end = ends[found[e]];
        char* const at = end;
        end = at + sizeof(Entry);
        prefetch<2>(at, 1, kCacheLine);
        put(at, values[e], row - rows.first);
      }
    });
  else
    for_each_row(transposed(job.a), {depths, rows}, scratch, [=](int64_t depth, Line column) {
      const int64_t count = column.compress<1>(values, found);
      char* at = ends[depth - depths.first];
      for (int64_t e = 0; e < count; ++e, at += sizeof(Entry)) put(at, values[e], found[e]);
      ends[depth - depths.first] = at;
    });

  for (int64_t d = 0; d < depths.size; ++d) {
    const uint64_t count = (ends[d] - (lists.slots + d * lists.slot_bytes)) / sizeof(Entry);
    for (int u = 0; u < kUnroll - 1; ++u) put(ends[d] + u * sizeof(Entry), 0, job.tile_rows + u);
    lists.counts[d] = round_up(count, kUnroll);
  }
}

}  // namespace mmm::column_lists
