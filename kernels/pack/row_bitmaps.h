// A's non-zeros by row, for rows. A cell is kListRows rows by tile_depth depths, which are no more
// than the bits of a word. Walking a word loads no index, which would slow the loads of B.
//
//   values[cell]   uint64[kListRows]: for each row, a bit at each depth that is live
//                  and then the non-zeros of all rows, end to end, with room for a full cell
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::row_bitmaps {

// With a cache line to spare, since whole vectors are stored.
inline int64_t cell_bytes(const Job& job) {
  return kListRows * (sizeof(uint64_t) + job.tile_depth * sizeof(Real)) + kCacheLine;
}

struct Walk {
  const uint64_t* words;
  const Real* value;
  int64_t to_next_cell;  // bytes

  template <class Visit>
  [[gnu::always_inline]] void for_row(int64_t i, Visit visit) {
    prefetch<2>(value, 2 * kCacheLine, to_next_cell + kCacheLine);
    for (uint64_t word = words[i]; word; word &= word - 1)
      visit(*value++, unsigned(__builtin_ctzll(word)) * (kBitmapVectors * kLanes));
  }
};

// multiply/cells.h says what the members are for.
struct Cell {
  static constexpr int kVectors = kBitmapVectors;

  uint64_t* words;

  static Cell at(const Job& job, int64_t row, int64_t depth) {
    const int64_t index =
        row / kListRows * ceil_div(job.k, job.tile_depth) + depth / job.tile_depth;
    char* const start = static_cast<char*>(job.packed_a.values) + index * cell_bytes(job);
    return {reinterpret_cast<uint64_t*>(start)};
  }

  Real* values() const { return reinterpret_cast<Real*>(words + kListRows); }

  Walk walk(Cell next) const {
    prefetch(next.words, kListRows * sizeof(uint64_t) + kCacheLine);
    return {words, values(), (next.words - words) * int64_t{sizeof(uint64_t)}};
  }
};

// Appends the non-zeros of kVectors vectors, and returns their bits. All are loaded before any is
// stored, for the reason that io/bits.h gives.
template <int kVectors, class Load>
[[gnu::always_inline]] inline uint64_t append(Line line, int64_t first, Real*& end, Load load) {
  Vec entries[kVectors];
  uint64_t word = 0;
  prefetch<2>(line.next + first, kVectors * simd::kBytes);
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v) entries[v] = load(line.data + first + v * kLanes);
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v) {
    const unsigned live = simd::live_lanes(entries[v]);
    end = simd::append_lanes(end, entries[v], live);
    word |= uint64_t{live} << v * kLanes;
  }
  return word << first;
}

[[gnu::always_inline]] inline uint64_t append_row(Line line, Real*& end) {
  constexpr int kVectors = min(kWordBits / kLanes, 8);
  uint64_t word = 0;
  int64_t i = 0;
  for (; i + kVectors * kLanes <= line.size; i += kVectors * kLanes)
    word |= append<kVectors>(line, i, end, [](const Real* p) { return simd::load(p); });
  for (; i < line.size; i += kLanes)
    word |=
        append<1>(line, i, end, [=](const Real* p) { return simd::load_up_to(p, line.size - i); });
  return word;
}

inline Grid grid(const Job& job) {
  return packing_grid(job, job.m, kListRows, job.k, line_width(job.a), job.tile_depth);
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_depth <= kWordBits);
  const Tile tile = grid(job)[task];
  const int64_t tile_depth = job.tile_depth, count = ceil_div(tile.cols.size, tile_depth);
  const int64_t step = cell_bytes(job) / sizeof(uint64_t);
  uint64_t* const words = Cell::at(job, tile.rows.first, tile.cols.first).words;
  Real** const ends = scratch.take<Real*>(count);
  for (int64_t c = 0; c < count; ++c) ends[c] = Cell{words + c * step}.values();
  for_each_row(job.a, tile, scratch, [=](int64_t row, Line line) {
    for (int64_t c = 0; c < count; ++c) {
      Real* end = ends[c];
      prefetch(end, 1, 2 * kCacheLine);
      words[c * step + row - tile.rows.first] =
          append_row(line.part(piece(c, tile_depth, line.size)), end);
      ends[c] = end;
    }
  });
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t width = max(line_width(job.a), job.tile_depth);
  return width / job.tile_depth * sizeof(Real*) + reader_bytes(job.a, width);
}

inline const Register<tasks, run, scratch_bytes> kRowBitmaps("row_bitmaps");

}  // namespace mmm::row_bitmaps
