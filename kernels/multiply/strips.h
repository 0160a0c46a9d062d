// Strips skips the zeros of both operands. A live vector of B sits in a register while the list of
// A's non-zeros at its depth says which rows of a one-vector-wide strip of C, held in L1, it is
// added to. Each multiply-add costs a store, so denser inputs do better in rows or tiles.
#pragma once

#include "io/write.h"
#include "job.h"
#include "pack/column_lists.h"
#include "pack/live_vectors.h"

namespace mmm::strips {

using column_lists::Quad;

// A live vector of B and the list it meets.
struct Pair {
  const Real* vector;
  const Quad* first;
  const Quad* end;
};

// Lists are short and far apart. One is fetched while the one two before it is read, and its first
// line and its vector this many pairs early.
inline constexpr int kAhead = 4;

inline int64_t find_pairs(const Job& job, column_lists::Lists lists, int64_t strip, Pair* pairs) {
  Pair* pair = pairs;
  live_vectors::for_each(job, strip, {0, job.k}, [&](int64_t depth, const Real* vector) {
    const Quad* first = lists.first(depth);
    const int64_t count = lists.count(depth);
    *pair = {vector, first, first + count};
    pair += count > 0;
  });
  memset(pair, 0, kAhead * sizeof(Pair));
  return pair - pairs;
}

[[gnu::noinline]] inline void add_pairs(const Pair* pair, const Pair* end, char* strip) {
  for (; pair < end; ++pair) {
    prefetch(pair[kAhead].vector, 1);
    prefetch(pair[kAhead].first, 1);
    const Vec vector = simd::load(pair->vector);
    const Quad* quad = pair->first;
    const Quad* const last = pair->end;
    const int64_t to_later_list = intptr_t(pair[2].first) - intptr_t(quad);
    uint64_t upcoming, offsets[4];
    memcpy(&upcoming, quad->offsets, sizeof upcoming);
    do {
      const uint64_t four = upcoming;
      memcpy(&upcoming, quad[1].offsets, sizeof upcoming);
      prefetch(quad, 1, to_later_list);
      Vec sums[4];
      simd::broadcast_four(quad->values, sums);
#pragma GCC unroll 4
      for (int u = 0; u < 4; ++u) {
        offsets[u] = uint16_t(four >> 16 * u);
        sums[u] =
            simd::fma(sums[u], vector, simd::load(reinterpret_cast<Real*>(strip + offsets[u])));
        asm("" : "+r"(offsets[u]));  // or the compiler spends an addition on sharing the address
      }
#pragma GCC unroll 4
      for (int u = 0; u < 4; ++u) simd::store(reinterpret_cast<Real*>(strip + offsets[u]), sums[u]);
    } while (++quad < last);
  }
}

// From one strip of sums to the next: an odd number of cache lines.
inline int64_t strip_step(const Job& job) {
  const int64_t bytes = (job.tile_rows + column_lists::kSpareRows) * simd::kBytes;
  return (ceil_div(bytes, kCacheLine) | 1) * kCacheLine / sizeof(Real);
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const auto [rows, cols] = result_tile(job, task);
  const int64_t strips = ceil_div(cols.size, kLanes);
  const int64_t step = strip_step(job);
  const column_lists::Lists lists = column_lists::lists_of(job, rows.first);
  Writer writer(job.c, cols, scratch);
  Real* sums = scratch.take<Real>(strips * step);
  Pair* pairs = scratch.take<Pair>(job.k + kAhead);

  if (job.c.accumulate)
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * kLanes, step);
  for (int64_t s = 0; s < strips; ++s) {
    const int64_t count = find_pairs(job, lists, cols.first / kLanes + s, pairs);
    Real* strip = sums + s * step;
    const int64_t started = job.c.accumulate ? rows.size * kLanes : 0;
    memset(strip + started, 0, (step - started) * sizeof(Real));
    add_pairs(pairs, pairs + count, reinterpret_cast<char*>(strip));
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * kLanes, step);
}

inline int64_t scratch_bytes(const Job& job) {
  return Writer::scratch_bytes(job.c, job.tile_cols) +
         line_bytes(ceil_div(job.tile_cols, kLanes) * strip_step(job)) +
         (job.k + kAhead) * sizeof(Pair);
}

inline const Register<result_tiles, run, scratch_bytes> kStrips("strips");

}  // namespace mmm::strips
