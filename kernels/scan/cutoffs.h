// Finds where each row of A has its top_k largest magnitudes, 0 < top_k < k, and writes one
// mmm_cutoff per row to a.keep. It fixes the cutoff's bits from the top down. Once few entries are
// still in doubt it keeps only those, so most passes are short.
#pragma once

#include "io/read.h"
#include "step.h"

namespace mmm::cutoffs {

struct Cutoffs {
  int64_t m, k, top_k;
  Matrix a;
  MMM_FIELDS(Cutoffs, m, k, top_k, a)
};

inline constexpr int kRows = 16;

inline int64_t tasks(const Cutoffs& scan) { return ceil_div(scan.m, kRows); }

inline int64_t count_from(const Real* magnitudes, int64_t count, Rank least) {
  Bits found{};
  for (int64_t i = 0; i < count; i += kLanes) found -= Bits(simd::load(magnitudes + i)) >= least;
  int64_t total = 0;
  for (int lane = 0; lane < kLanes; ++lane) total += found[lane];
  return total;
}

// Keeps the magnitudes that begin as `prefix` does down to `bit`, and pads them with zeros.
inline int64_t keep_doubtful(Real* magnitudes, int64_t count, Rank prefix, int bit) {
  Line(magnitudes, round_up(count, kLanes)).for_each_vector([=](int64_t i, Vec v) {
    simd::store(magnitudes + i, simd::where(Bits(v) >> bit == prefix >> bit, v));
  });
  uint16_t positions[kMaxLine + kListSlack];
  int64_t kept = 0;
  for (int64_t i = 0; i < count; i += kMaxLine)
    kept += Line(magnitudes + i, min(kMaxLine, count - i)).compress(magnitudes + kept, positions);
  simd::store(magnitudes + kept, Vec{});
  return kept;
}

inline mmm_cutoff find(const Real* row, int64_t stride, int64_t length, int64_t wanted,
                       Real* magnitudes) {
  if (stride != 1)
    for (int64_t i = 0; i < length; ++i) magnitudes[i] = row[i * stride];
  Line(stride == 1 ? row : magnitudes, length).for_each_vector([=](int64_t i, Vec v) {
    simd::store(magnitudes + i, simd::magnitude(v));
  });
  Rank cutoff = 0;
  int64_t count = length, set_aside = 0, above = 0, from_cutoff = length;
  for (int bit = 8 * sizeof(Rank) - 2; bit >= 0; --bit) {
    const Rank trial = cutoff | Rank{1} << bit;
    const int64_t found = set_aside + count_from(magnitudes, count, trial);
    if (found == wanted) return {trial, length};
    if (found > wanted) {
      cutoff = trial;
      from_cutoff = found;
    } else {
      above = found;
    }
    if (4 * (from_cutoff - above) < count) {
      count = keep_doubtful(magnitudes, count, cutoff, bit);
      set_aside = above;
    }
  }
  int64_t i = 0;
  for (; i < length && above < wanted; ++i) above += rank_of(row[i * stride]) == cutoff;
  return {cutoff, i - 1};
}

inline void run(const Cutoffs& scan, int64_t task, Scratch scratch) {
  const Range rows = piece(task, kRows, scan.m);
  Real* magnitudes = scratch.take<Real>(scan.k + 2 * kLanes);
  for (int64_t row = rows.first; row < rows.end(); ++row)
    static_cast<mmm_cutoff*>(scan.a.keep)[row] =
        find(static_cast<const Real*>(scan.a.data) + row * scan.a.rows.stride, scan.a.cols.stride,
             scan.k, scan.top_k, magnitudes);
}

inline int64_t scratch_bytes(const Cutoffs& scan) { return line_bytes(scan.k); }

inline const Register<tasks, run, scratch_bytes> kCutoffs("cutoffs");

}  // namespace mmm::cutoffs
