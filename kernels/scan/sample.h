// Estimates the operands' densities from a few short runs, so that deciding costs microseconds.
// The runs are spread evenly with a fixed jitter: the same input always gets the same plan.
#pragma once

#include "io/read.h"
#include "io/stack.h"

namespace mmm::sample {

// Draws one position from each of `count` equal parts of [0, total).
class Spread {
 public:
  int64_t at(int64_t part, int64_t count, int64_t total) {
    const double size = double(total) / count;  // older Intel CPUs divide integers far more slowly
    const int64_t first = part * size;
    return first + anywhere(int64_t((part + 1) * size) - first);
  }
  int64_t anywhere(int64_t total) {
    state_ = state_ * 6364136223846793005 + 1442695040888963407;
    return static_cast<unsigned __int128>(state_) * total >> 64;
  }

 private:
  uint64_t state_ = 1;
};

inline constexpr int kRun = max(4 * kLanes, 32);

// One bit per live entry of up to kRun columns of a row.
inline uint64_t read_run(const Matrix& x, int64_t row, Range cols) {
  Real run[kRun];
  const Real* line = run;
  if (stored_by_rows(x)) {
    line = unmasked_row(x, row, cols, run);
  } else if (!is_narrow(x) && !x.cols.select) {
    const Real* const first = static_cast<const Real*>(x.data) + stored_index(x.rows, row);
    for (int64_t i = 0; i < cols.size; ++i)
      run[i] = first[(x.cols.first + cols.first + i) * x.cols.stride];
  } else {
    const Matrix stored = transposed(x);
    for (int64_t i = 0; i < cols.size; ++i)
      run[i] = *unmasked_row(stored, cols.first + i, {row, 1}, run + i);
  }
  if (x.mask) {
    char bytes[4 * kCacheLine];
    Scratch scratch{bytes, bytes + sizeof bytes};
    RowMask(x, cols, scratch).apply(row, line, run);
    line = run;
  }
  uint64_t live = 0;
  Line(line, cols.size).for_each_vector([&](int64_t i, Vec v) {
    live |= uint64_t{simd::live_lanes(v)} << i;
  });
  return live;
}

// Stands in for read_run in a rehearsal, so that the cache misses of a sample overlap.
inline uint64_t fetch_run(const Matrix& x, int64_t row, Range cols) {
  if (stored_by_rows(x)) fetch_row<2>(x, row, cols.first, (cols.size + 15) * entry_bytes(x));
  return 0;
}

inline constexpr int64_t kCachedEntries = 1 << 20;  // smaller operands need no rehearsal

using Probe = uint64_t (*)(const Matrix&, int64_t, Range);

// A's density in each band of rows, from runs along the stored direction.
inline void estimate_bands(Probe probe, const Matrix& a, int64_t m, int64_t k, int64_t band_rows,
                           int64_t probes, mmm_estimate& estimate) {
  Spread spread;
  const Matrix at = transposed(a);
  estimate.a = 0;
  for (int64_t band = 0; band * band_rows < m; ++band) {
    const Range rows = piece(band, band_rows, m);
    const int64_t count = max(8, probes * rows.size / m);
    int64_t live = 0, seen = 0;
    for (int64_t p = 0; p < count; ++p) {
      const bool by_rows = stored_by_rows(a);
      const int64_t length = by_rows ? k : rows.size;
      const Range run = piece(spread.anywhere(ceil_div(length, 32)), 32, length);
      const int64_t line = spread.at(p, count, by_rows ? rows.size : k);
      live += __builtin_popcountll(by_rows ? probe(a, rows.first + line, run)
                                           : probe(at, line, {rows.first + run.first, run.size}));
      seen += run.size;
    }
    estimate.bands[band] = double(live) / seen;
    estimate.a += estimate.bands[band] * rows.size / m;
  }
}

// Depths seen live only once suggest others that the sampled rows missed, and the more so the fewer
// were seen twice.
inline double estimate_depths(Probe probe, const Matrix& a, int64_t m, int64_t k, int64_t probes) {
  Spread spread;
  const int64_t rows = min(m, probes < 32 ? 8 : 16),
                runs = max(2, stored_by_rows(a) ? probes / 32 : probes / 128);
  int64_t live = 0, once = 0, seen = 0;
  for (int64_t r = 0; r < runs; ++r) {
    const Range run = piece(spread.at(r, runs, ceil_div(k, 32)), 32, k);
    uint64_t any = 0, twice = 0;
    for (int64_t i = 0; i < rows; ++i) {
      const uint64_t bits = probe(a, spread.at(i, rows, m), run);
      twice |= any & bits;
      any |= bits;
    }
    live += __builtin_popcountll(any);
    once += __builtin_popcountll(any & ~twice);
    seen += run.size;
  }
  const int64_t reach = 8 * rows * (once + 1) / (live - once + 1);
  return double(min(seen, live + once * min(m - rows, max(reach, 8 * rows)) / rows)) / seen;
}

// From the live shares of B's runs of 1, 2 and 4 vectors. A call of the paper's method serves eight
// runs, and costs as much as five vectors.
inline int64_t best_base(const double* live) {
  constexpr double kCall = 5.0 / 8;
  const double one = live[0] + kCall, two = live[1] + kCall / 2, four = live[2] + kCall / 4;
  return four <= one && four <= two ? 4 : two <= one ? 2 : 1;
}

// The live shares of a matrix's entries, and of its rows' runs of 1, 2 and 4 vectors.
struct Shares {
  double entries, runs[3];
};

inline Shares estimate_rows(Probe probe, const Matrix& b, int64_t k, int64_t n, int64_t probes) {
  Spread spread;
  const int64_t count = max(8, stored_by_rows(b) ? probes / 2 : probes / 16);
  int64_t live = 0, seen = 0, live_runs[3] = {}, runs[3] = {};
  for (int64_t p = 0; p < count; ++p) {
    const Range run = piece(spread.anywhere(ceil_div(n, 4 * kLanes)), 4 * kLanes, n);
    const uint64_t bits = probe(b, spread.at(p, count, k), run);
    live += __builtin_popcountll(bits);
    seen += run.size;
    for (int level = 0, width = kLanes; level < 3; ++level, width *= 2)
      for (int64_t i = 0; i < run.size; i += width, ++runs[level])
        live_runs[level] += bits >> i << (64 - width) != 0;
  }
  Shares shares{double(live) / seen, {}};
  for (int level = 0; level < 3; ++level)
    shares.runs[level] = double(live_runs[level]) / runs[level];
  return shares;
}

// Keeps up to four bits of the fraction, which makes steps of 3-6%, and appends them to the key. A
// small sample keeps fewer, or its noise would give like inputs a plan each.
inline double round_density(double share, int64_t probes, int64_t& key) {
  constexpr int kFinest = 48, kCodeBits = 8;
  constexpr double kLeast = 1.0 / 1024;
  const int dropped = kFinest + (probes < 256) + (probes < 64);
  uint64_t bits;
  share = share < kLeast ? kLeast : share;
  memcpy(&bits, &share, sizeof bits);
  bits = (bits + (uint64_t{1} << (dropped - 1))) >> dropped << dropped;
  key = key << kCodeBits | (bits >> kFinest) % (1 << kCodeBits);
  memcpy(&share, &bits, sizeof bits);
  return share;
}

// A gap that sampling noise does not make, and that changes the best kernel.
inline bool is_uneven(const double* bands, int64_t count) {
  double least = 1, most = 0;
  for (const double* band = bands; band < bands + count; ++band) {
    least = *band < least ? *band : least;
    most = *band > most ? *band : most;
  }
  return most >= 2 * least + 0.1;
}

// Whether B has zeros that only the transposed product can skip.
inline bool has_scattered_zeros(const mmm_estimate& found, int64_t n) {
  return found.b < 0.75 * (n < kLanes ? 1 : found.b_vectors);
}

// Returns the share of live depths.
inline double estimate_product(const mmm_sampling& s, mmm_estimate& found) {
  double depths = 0;
  Shares b{};
  for (const Probe probe : {fetch_run, read_run}) {
    if (probe == fetch_run && (s.m + s.n) * s.k < kCachedEntries) continue;
    estimate_bands(probe, s.a, s.m, s.k, s.band_rows, s.probes, found);
    if (!s.stack.rank) depths = estimate_depths(probe, s.a, s.m, s.k, s.probes);
    b = estimate_rows(probe, s.b, s.k, s.n, s.probes);
  }
  found.b = b.entries;
  found.b_vectors = b.runs[0];
  found.base = best_base(b.runs);
  found.a_vectors = has_scattered_zeros(found, s.n) && found.a < 0.5
                        ? estimate_rows(read_run, transposed(s.a), s.k, s.m, s.probes).runs[0]
                        : 1;
  return depths;
}

// The mean over a few products, which then share one plan.
inline void estimate_stack(const mmm_sampling& s, mmm_estimate& found) {
  constexpr int kMostProducts = 4;
  const int64_t size = stack_size(s.stack), count = min(size, kMostProducts);
  Spread spread;
  found = {};
  for (int64_t i = 0; i < count; ++i) {
    const int64_t product = spread.at(i, count, size);
    mmm_sampling one = s;
    mmm_estimate own;
    move_to(s.stack, product, 0, one.a);
    move_to(s.stack, product, 1, one.b);
    estimate_product(one, own);
    for (const auto share :
         {&mmm_estimate::a, &mmm_estimate::b, &mmm_estimate::b_vectors, &mmm_estimate::a_vectors})
      found.*share += own.*share / count;
    found.base = own.base;
  }
  for (double& band : found.bands) band = found.a;
}

inline void estimate(const mmm_sampling& s, mmm_estimate& found) {
  double depths = 1;
  if (s.stack.rank)
    estimate_stack(s, found);
  else
    depths = estimate_product(s, found);
  found.uneven = is_uneven(found.bands, ceil_div(s.m, s.band_rows));
  found.key = 2 * found.base + found.uneven;
  found.rounded_a = round_density(found.a, s.probes, found.key);
  found.rounded_depths = round_density(depths > found.a ? depths : found.a, s.probes, found.key);
  found.rounded_b_vectors = round_density(found.b_vectors, s.probes, found.key);
  found.rounded_b =
      round_density(has_scattered_zeros(found, s.n) ? found.b : 1, s.probes, found.key);
  found.rounded_a_vectors = round_density(found.a_vectors, s.probes, found.key);
}

}  // namespace mmm::sample
