// Strips skips the zeros of both operands. A live vector of B sits in a register while the list of
// A's non-zeros at its depth says which rows of a one-vector-wide strip of C, held in L1, it is
// added to. Each multiply-add costs a store, so denser inputs do better in rows or tiles.
#pragma once

#include "io/write.h"
#include "pack/column_lists.h"
#include "pack/live_vectors.h"

namespace mmm::strips {

// A live vector of B and the list it meets.
struct Pair {
  const Real* vector;
  const Real* values;
  const uint16_t* offsets;
  int64_t count;
};

// Lists are short and far apart, so each is fetched this many pairs early.
inline constexpr int kAhead = 3;

inline int64_t find_pairs(const Job& job, const column_lists::Cell* cells, int64_t strip,
                          Pair* pairs) {
  const int shift = __builtin_ctzll(job.tile_depth);
 int64_t found = 0;
  live_vectors::for_each(job, strip, [&](uint64_t depth, const Real* vector) {
    const column_lists::Cell& cell = cells[depth >> shift];
    const int32_t* start = cell.starts + (depth - (depth >> shift << shift));
    const int64_t count = start[1] - start[0];
    pairs[found] = {vector, cell.values + *start, cell.offsets + *start, count};
    found += count > 0;
  });
  memset(pairs + found, 0, kAhead * sizeof(Pair));
  return found;
}

[[gnu::noinline]] inline void add_pairs(const Pair* pair, const Pair* end, char* strip) {
  static_assert(kUnroll * sizeof(uint16_t) == sizeof(uint64_t));
  for (; pair < end; ++pair) {
    prefetch(pair[kAhead].vector, 1);
    prefetch(pair[kAhead].values, 3 * kCacheLine);
    prefetch(pair[kAhead].offsets, 2 * kCacheLine);
    const Vec vector = simd::load(pair->vector);
    const Real* values = pair->values;
    const uint16_t* offsets = pair->offsets;
    const uint16_t* const last = offsets + pair->count;
    do {
      uint64_t four;
      memcpy(&four, offsets, sizeof four);
      Real* rows[kUnroll];
      Vec sums[kUnroll];
#pragma GCC unroll 4
      for (int u = 0; u < kUnroll; ++u) {
        rows[u] = reinterpret_cast<Real*>(strip + uint16_t(four >> 16 * u));
        sums[u] = simd::fma(simd::broadcast(values[u]), vector, simd::load(rows[u]));
      }
#pragma GCC unroll 4
      for (int u = 0; u < kUnroll; ++u) simd::store(rows[u], sums[u]);
      values += kUnroll;
      offsets += kUnroll;
    } while (offsets < last);
  }
}

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(__builtin_popcountll(job.tile_depth) == 1);
 const auto [rows, cols] = result_tile(job, task);
  const int64_t strips = ceil_div(cols.size, kLanes), cell_count = ceil_div(job.k, job.tile_depth);
  const int64_t step =
      round_up((job.tile_rows + kUnroll) * simd::kBytes, kCacheLine) / sizeof(Real);
  Writer writer(job, cols, scratch);
  Real* sums = scratch.take<Real>(strips * step);
  Pair* pairs = scratch.take<Pair>(job.k + kAhead);
  auto* cells = scratch.take<column_lists::Cell>(cell_count);
  for (int64_t c = 0; c < cell_count; ++c)
    cells[c] = column_lists::cell(job, rows.first / job.tile_rows * cell_count + c);

  if (job.accumulate)
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * kLanes, step);
  for (int64_t s = 0; s < strips; ++s) {
    const int64_t count = find_pairs(job, cells, cols.first / kLanes + s, pairs);
    Real* strip = sums + s * step;
    const int64_t started = job.accumulate ? rows.size * kLanes : 0;
    memset(strip + started, 0, (step - started) * sizeof(Real));
    add_pairs(pairs, pairs + count, reinterpret_cast<char*>(strip));
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * kLanes, step);
}

}  // namespace mmm::strips
