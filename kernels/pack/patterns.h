// The paper's code table, and its preprocessing of B. A pattern is a byte that says which of eight
// runs of `base` vectors are live, and it selects a function that updates those and has no branch.
// B is cut into panels of tile_cols columns, a whole number of patterns, and stored as it is used.
//
//   counts[panel][k][patterns]    uint8: the patterns
//   index[panel][k][patterns]     their functions
//   values[panel][k][tile_cols]   columns past n are zeros
#pragma once

#include <utility>

#include "io/read.h"
#include "job.h"

namespace mmm::patterns {

using Update = void (*)(Real* c, Vec scale, const Real* b);

template <int kBase, unsigned kPattern>
void update(Real* __restrict c, Vec scale, const Real* __restrict b) {
#pragma GCC unroll 8
  for (unsigned bits = kPattern; bits; bits &= bits - 1)
#pragma GCC unroll 4
    for (int v = 0; v < kBase; ++v) {
      const int at = (__builtin_ctz(bits) * kBase + v) * kLanes;
      simd::store(c + at, simd::fma(scale, simd::load(b + at), simd::load(c + at)));
    }
}

template <int kBase, unsigned... kPatterns>
const Update* code_table(std::integer_sequence<unsigned, kPatterns...>) {
  static constexpr Update kTable[] = {update<kBase, kPatterns>...};
  return kTable;
}

inline const Update* code_table(int64_t base) {
  constexpr std::make_integer_sequence<unsigned, 256> kAll;
  return base == 1 ? code_table<1>(kAll) : base == 2 ? code_table<2>(kAll) : code_table<4>(kAll);
}

inline int64_t pattern_cols(const Job& job) { return 8 * job.base * kLanes; }

inline Grid grid(const Job& job) { return {job.k, kBlock, job.n, job.tile_cols}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_cols % pattern_cols(job) == 0);
  const Tile tile = grid(job)[task];
  const Update* table = code_table(job.base);
  const int64_t width = job.tile_cols, base = job.base, calls = width / pattern_cols(job);
  const int64_t first_row = tile.cols.first / width * job.k;
  for_each_row(job.b, tile, scratch, [&](int64_t depth, Line line) {
    const int64_t row = first_row + depth;
    Real* values = static_cast<Real*>(job.packed_b.values) + row * width;
    if (tile.cols.size < width) memset(values, 0, width * sizeof(Real));
    line.copy_to(values);
    for (int64_t call = row * calls; call < (row + 1) * calls; ++call) {
      unsigned pattern = 0;
      for (int bit = 0; bit < 8; ++bit)
        for (int v = 0; v < base; ++v, values += kLanes)
          pattern |= unsigned{simd::live_lanes(simd::load(values)) != 0} << bit;
      static_cast<uint8_t*>(job.packed_b.counts)[call] = pattern;
      static_cast<Update*>(job.packed_b.index)[call] = table[pattern];
    }
  });
}

inline int64_t scratch_bytes(const Job& job) { return reader_bytes(job.b, job.tile_cols); }

inline const Register<tasks, run, scratch_bytes> kPatterns("patterns");

}  // namespace mmm::patterns
