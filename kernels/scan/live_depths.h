// Sets live[depth] for each column of A that holds a non-zero, reading A as it is stored.
#pragma once

#include "io/read.h"
#include "step.h"

namespace mmm::live_depths {

struct LiveDepths {
  int64_t m, k;
  Matrix a;
  uint8_t* live;
  MMM_FIELDS(LiveDepths, m, k, a, live)
};

inline Grid grid(const LiveDepths& scan) {
  return stored_by_rows(scan.a) ? Grid{scan.m, 2 * kBand, scan.k, kMaxLine}
                                : Grid{scan.k, 2 * kBand, scan.m, kMaxLine};
}

inline int64_t tasks(const LiveDepths& scan) { return grid(scan).size(); }

inline void run(const LiveDepths& scan, int64_t task, Scratch scratch) {
  const Tile tile = grid(scan)[task];
  const int64_t width = tile.cols.size;
  const auto flag = [&](int64_t depth) {
    __atomic_store_n(scan.live + depth, 1, __ATOMIC_RELAXED);
  };
  if (!stored_by_rows(scan.a)) {
    return for_each_row(transposed(scan.a), tile, scratch, [&](int64_t depth, Line column) {
      Bits any{};
      column.for_each_vector([&](int64_t, Vec v) { any |= Bits(v); });
      if (simd::live_lanes(Vec(any))) flag(depth);
    });
  }
  Real* any = scratch.take<Real>(round_up(width, kLanes));
  memset(any, 0, round_up(width, kLanes) * sizeof(Real));
  for_each_row(scan.a, tile, scratch, [=](int64_t, Line line) {
    line.for_each_vector(
        [=](int64_t i, Vec v) { simd::store(any + i, Vec(Bits(simd::load(any + i)) | Bits(v))); });
  });
  for (int64_t i = 0; i < width; ++i)
    if (any[i] != 0) flag(tile.cols.first + i);
}

inline int64_t scratch_bytes(const LiveDepths& scan) {
  return line_bytes(kMaxLine) +
         reader_bytes(stored_by_rows(scan.a) ? scan.a : transposed(scan.a), kMaxLine);
}

inline const Register<tasks, run, scratch_bytes> kLiveDepths("live_depths");

}  // namespace mmm::live_depths
