// A's non-zeros by column, for strips. One pass along A's rows drops them into a roomy slot per
// depth, in scratch. The lists of a task are then stored end to end, so that they span few pages.
//
//   counts[m / tile_rows][k]                       uint32: a list's first quad << 8 | its quads
//   values[m / tile_rows][k * (tile_rows / 4 + 1)]  quads; a task fills the start of its own part
//
// The last quad of a list is filled up with zeros that point at spare rows of the strip.
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::column_lists {

struct Quad {
  Real values[4];
  uint16_t offsets[4];  // the row times the vector size: bytes into a strip
};

inline constexpr int kSpareRows = 4;
inline constexpr int kCountBits = 8;

// The lists of one tile of rows.
struct Lists {
  Quad* quads;
  uint32_t* spans;

  Quad* first(int64_t depth) const { return quads + (spans[depth] >> kCountBits); }
  int64_t count(int64_t depth) const { return spans[depth] % (1 << kCountBits); }
};

// Readers may look one quad past a list.
inline int64_t quads_per_depth(const Job& job) { return job.tile_rows / 4 + 1; }

inline Lists lists_of(const Job& job, int64_t row) {
  const int64_t index = row / job.tile_rows * job.k;
  return {static_cast<Quad*>(job.packed_a.values) + index * quads_per_depth(job),
          static_cast<uint32_t*>(job.packed_a.counts) + index};
}

// A place counts entries from the start of `quads`.
inline void put(Quad* quads, uint64_t place, Real value, int64_t row) {
  quads[place / 4].values[place % 4] = value;
  quads[place / 4].offsets[place % 4] = row * simd::kBytes;
}

// Appends a row's non-zeros to their slots.
[[gnu::noinline]] inline void scatter(Line line, int64_t row, Quad* slots, uint32_t* ends,
                                      uint16_t* found) {
  const uint16_t* const last = found + line.find_live(found);
  const Real* const entries = line.data;
#pragma GCC unroll 2
  for (; found < last; ++found) {
    const uint64_t depth = *found, place = ends[depth]++;
    put(slots, place, entries[depth], row);
  }
}

// An odd number of cache lines.
inline int64_t quads_per_slot(const Job& job) { return round_up(job.tile_rows / 4, 8) | 8; }

inline Grid grid(const Job& job) { return {job.m, job.tile_rows, job.k, job.tile_depth}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % 4 == 0 && job.tile_rows / 4 < 1 << kCountBits);
  const Tile tile = grid(job)[task];
  const Range rows = tile.rows, depths = tile.cols;
  const Lists lists = lists_of(job, rows.first);
  uint16_t* const found = scratch.take<uint16_t>(max(rows.size, depths.size) + kListSlack);
  int64_t next = depths.first * quads_per_depth(job);
  const auto end_list = [&](int64_t depth, int64_t entries) {
    for (int u = 0; u < 3; ++u) put(lists.quads + next, entries + u, 0, job.tile_rows + u);
    lists.spans[depth] = next << kCountBits | ceil_div(entries, 4);
    next += ceil_div(entries, 4);
  };

  if (!stored_by_rows(job.a)) {
    return for_each_row(transposed(job.a), {depths, rows}, scratch,
                        [&](int64_t depth, Line column) {
                          const int64_t count = column.find_live(found);
                          Quad* const list = lists.quads + next;
                          for (int64_t e = 0; e < count; ++e)
                            put(list, e, column.data[found[e]], found[e]);
                          end_list(depth, count);
                        });
  }
  const int64_t slot_quads = quads_per_slot(job);
  Quad* const slots = scratch.take<Quad>(depths.size * slot_quads);
  uint32_t* const ends = scratch.take<uint32_t>(depths.size);
  for (int64_t d = 0; d < depths.size; ++d) ends[d] = 4 * d * slot_quads;
  for_each_row(job.a, tile, scratch, [=](int64_t row, Line line) {
    scatter(line, row - rows.first, slots, ends, found);
  });
  for (int64_t d = 0; d < depths.size; ++d) {
    const int64_t count = ends[d] - 4 * d * slot_quads, bytes = ceil_div(count, 4) * sizeof(Quad);
    prefetch(slots + d * slot_quads, bytes, 2 * slot_quads * sizeof(Quad));
    memcpy(lists.quads + next, slots + d * slot_quads, bytes);
    end_list(depths.first + d, count);
  }
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t found = line_bytes(max(job.tile_rows, job.tile_depth));
  if (!stored_by_rows(job.a)) return found + reader_bytes(transposed(job.a), job.tile_rows);
  return found + job.tile_depth * (quads_per_slot(job) * sizeof(Quad) + sizeof(uint32_t)) +
         reader_bytes(job.a, job.tile_depth);
}

inline const Register<tasks, run, scratch_bytes> kColumnLists("column_lists");

}  // namespace mmm::column_lists
