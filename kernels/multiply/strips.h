// Strips skips the zeros of both operands. A live vector of B sits in a register while the list of
// A's non-zeros at its depth says which rows of a one-vector-wide strip of C, held in L1, it is
// added to. Each multiply-add costs a store, so denser inputs do better in rows or tiles.
#pragma once

#include "io/write.h"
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

// Lists are short and far apart, so each is fetched this many pairs early.
inline constexpr int kAhead = 4;

inline int64_t find_pairs(const Job& job, column_lists::Lists lists, int64_t strip, Pair* pairs) {
  Pair* pair = pairs;
  live_vectors::for_each(job, strip, {0, job.k}, [&](int64_t depth, const Real* vector) {
    const auto* first = reinterpret_cast<const Quad*>(lists.slots + depth * lists.slot_bytes);
    const int64_t count = lists.counts[depth];
    *pair = {vector, first, first + count};
    pair += count > 0;
  });
  memset(pair, 0, kAhead * sizeof(Pair));
  return pair - pairs;
}

[[gnu::noinline]] inline void add_pairs(const Pair* pair, const Pair* end, int64_t list_bytes,
                                        char* strip) {
  for (; pair < end; ++pair) {
    prefetch(pair[kAhead].vector, 1);
    prefetch(pair[kAhead].first, list_bytes);
    const Vec vector = simd::load(pair->vector);
    const Quad* quad = pair->first;
    const Quad* const last = pair->end;
    do {
      uint64_t four, offsets[4];
      memcpy(&four, quad->offsets, sizeof four);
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

// How much of each list to prefetch: one length for all keeps that loop predictable.
inline int64_t usual_list_bytes(const uint16_t* counts, int64_t k) {
  const int64_t sampled = min(k, kBlock);
  int32_t total = 0;
  for (int64_t depth = 0; depth < sampled; ++depth) total += counts[depth];
  return min(total * sizeof(Quad) / sampled + kCacheLine / 4, 8 * kCacheLine);
}

inline void run(Job& job, int64_t task, Scratch scratch) {
  const auto [rows, cols] = result_tile(job, task);
  const int64_t strips = ceil_div(cols.size, kLanes);
  const int64_t lines =
      ceil_div((job.tile_rows + column_lists::kSpareRows) * simd::kBytes, kCacheLine) | 1;
  const int64_t step = lines * kCacheLine / sizeof(Real);
  const column_lists::Lists lists = column_lists::lists_at(job, rows.first, 0);
  const int64_t list_bytes = usual_list_bytes(lists.counts, job.k);
  Writer writer(job, cols, scratch);
  Real* sums = scratch.take<Real>(strips * step);
  Pair* pairs = scratch.take<Pair>(job.k + kAhead);

  if (job.accumulate)
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * kLanes, step);
  for (int64_t s = 0; s < strips; ++s) {
    const int64_t count = find_pairs(job, lists, cols.first / kLanes + s, pairs);
    Real* strip = sums + s * step;
    const int64_t started = job.accumulate ? rows.size * kLanes : 0;
    memset(strip + started, 0, (step - started) * sizeof(Real));
    add_pairs(pairs, pairs + count, list_bytes, reinterpret_cast<char*>(strip));
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * kLanes, step);
}

}  // namespace mmm::strips
