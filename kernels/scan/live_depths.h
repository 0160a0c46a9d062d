// Sets live_depths[depth] for each column of A that holds a non-zero, reading A as it is stored.
#pragma once

#include "io/read.h"

namespace mmm::live_depths {

inline Grid grid(const Job& job) {
  return stored_by_rows(job.a) ? Grid{job.m, 2 * kBand, job.k, kMaxLine}
                               : Grid{job.k, 2 * kBand, job.m, kMaxLine};
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  const Tile tile = grid(job)[task];
  const int64_t width = tile.cols.size;
  const auto flag = [&](int64_t depth) {
    __atomic_store_n(job.live_depths + depth, 1, __ATOMIC_RELAXED);
  };
  if (!stored_by_rows(job.a)) {
    return for_each_row(transposed(job.a), tile, scratch, [&](int64_t depth, Line column) {
      Bits any{};
      column.for_each_vector([&](int64_t, Vec v) { any |= Bits(v); });
      if (simd::live_lanes(Vec(any))) flag(depth);
    });
  }
  Real* any = scratch.take<Real>(round_up(width, kLanes));
  memset(any, 0, round_up(width, kLanes) * sizeof(Real));
  for_each_row(job.a, tile, scratch, [=](int64_t, Line line) {
    line.for_each_vector(
        [=](int64_t i, Vec v) { simd::store(any + i, Vec(Bits(simd::load(any + i)) | Bits(v))); });
  });
  for (int64_t i = 0; i < width; ++i)
    if (any[i] != 0) flag(tile.cols.first + i);
}

inline int64_t scratch_bytes(const Job& job) {
  return line_bytes(kMaxLine) +
         reader_bytes(stored_by_rows(job.a) ? job.a : transposed(job.a), kMaxLine);
}

inline const Register kLiveDepths({"live_depths", tasks, run, scratch_bytes});

}  // namespace mmm::live_depths
