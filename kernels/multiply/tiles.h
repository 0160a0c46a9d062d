// Tiles skips the dead vectors of B alone. It holds kGroupRows rows by one vector of C in registers
// and walks the strip's live depths, near the machine's peak, multiplying A's zeros like any other
// number. It also skips the register tiles that the result's mask drops whole.
#pragma once

#include "io/write.h"
#include "pack/live_vectors.h"
#include "pack/row_groups.h"

namespace mmm::tiles {

// A live vector, as element offsets into B's strip and into a group of A.
struct Live {
  int32_t b, a;
};

inline constexpr int kAhead = 12;

[[gnu::noinline]] inline void add_strip(const Live* live, const Live* end, const Real* group,
                                        const Real* strip, bool accumulate, Real* sums) {
  Vec sum[kGroupRows];
#pragma GCC unroll 16
  for (int i = 0; i < kGroupRows; ++i) sum[i] = accumulate ? simd::load(sums + i * kLanes) : Vec{};
  for (; live < end; ++live) {
    prefetch(group + live[kAhead].a, kGroupRows * sizeof(Real));
    prefetch(strip + live[kAhead].b, 1);
    const Vec vector = simd::load(strip + live->b);
    const Real* a = group + live->a;
#pragma GCC unroll 16
    for (int i = 0; i < kGroupRows; ++i) sum[i] = simd::fma(simd::broadcast(a[i]), vector, sum[i]);
  }
#pragma GCC unroll 16
  for (int i = 0; i < kGroupRows; ++i) simd::store(sums + i * kLanes, sum[i]);
}

inline bool any_kept(const uint8_t* kept, int64_t count) {
  uint8_t any = 0;
  for (int64_t i = 0; i < count; ++i) any |= kept[i];
  return any;
}

inline void run(Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % kGroupRows == 0);
  const auto [rows, cols] = result_tile(job, task);
  const int64_t groups = ceil_div(rows.size, kGroupRows), strips = ceil_div(cols.size, kLanes);
  const int64_t step = (groups * kGroupRows + kCacheLine / simd::kBytes) * kLanes;
  Writer writer(job, cols, scratch);
  Real* sums = scratch.take<Real>(strips * step);
  Live* live = scratch.take<Live>(job.k + kAhead);
  uint8_t* kept = scratch.take<uint8_t>(groups * cols.size);
  for (int64_t g = 0; g < groups; ++g) {
    const Range group = piece(g, kGroupRows, rows.size);
    writer.find_kept({rows.first + group.first, group.size}, kept + g * cols.size);
  }
  if (job.accumulate) {
    if (rows.size % kGroupRows) memset(sums, 0, strips * step * sizeof(Real));
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * kLanes, step);
  }

  for (int64_t s = 0; s < strips; ++s) {
    const int64_t index = cols.first / kLanes + s;
    const Real* strip = live_vectors::strip_of(job, index);
    const Range lanes = piece(s, kLanes, cols.size);
    Live* end = nullptr;
    for (int64_t g = 0; g < groups; ++g) {
      Real* tile = sums + s * step + g * kGroupRows * kLanes;
      if (job.c.mask && !any_kept(kept + g * cols.size + lanes.first, lanes.size)) {
        memset(tile, 0, kGroupRows * simd::kBytes);
        continue;
      }
      if (!end) {
        end = live;
        live_vectors::for_each(job, index, [&](int32_t depth, const Real* vector) {
          *end++ = {int32_t(vector - strip), depth * kGroupRows};
        });
        memset(end, 0, kAhead * sizeof(Live));
      }
      add_strip(live, end, row_groups::group_of(job, rows.first + g * kGroupRows), strip,
                job.accumulate, tile);
    }
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * kLanes, step);
}

}  // namespace mmm::tiles
