// A block of B that a task packs for itself, into L2, while it fetches the next one.
//
//   values[cols / kWidth][tile_depth + 1][kWidth]   the spare row spreads cache sets
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::blocks {

// Fetches the rows of B that are packed next, a few lines at each turn.
struct Fetcher {
  const Matrix& b;
  Tile next;
  int64_t lines_per_turn, row = 0, byte = 0;

  [[gnu::always_inline]] void fetch() {
    if (row >= next.rows.size) return;
    const int64_t bytes =
        min(lines_per_turn * kCacheLine, next.cols.size * entry_bytes(b) + kCacheLine - byte);
    fetch_row<1>(b, next.rows.first + row, next.cols.first, bytes, byte);
    if ((byte += bytes) <= next.cols.size * entry_bytes(b)) return;
    byte = 0;
    ++row;
  }
};

// Of the block that follows these depths, over so many turns.
inline Fetcher fetcher_after(const Job& job, Range depths, Range cols, int64_t turns) {
  const bool fetches = stored_by_rows(job.b) && !job.b.cols.select;
  const Range next{depths.end(), fetches ? min(job.tile_depth, job.k - depths.end()) : 0};
  const int64_t lines = next.size * (cols.size * entry_bytes(job.b) / kCacheLine + 1);
  return {job.b, {next, cols}, ceil_div(lines, turns) + 1};
}

struct Panels {
  Real* values;
  int64_t count, step;
};

template <int kWidth>
void pack(const Matrix& b, Tile tile, Panels panels, Scratch scratch) {
  const int64_t whole = tile.cols.size / kWidth, rest = tile.cols.size % kWidth;
  for_each_row(b, tile, scratch, [&](int64_t depth, Line line) {
    Real* target = panels.values + (depth - tile.rows.first) * kWidth;
    for (int64_t p = 0; p < whole; ++p, target += panels.step) {
      prefetch<2>(line.next + p * kWidth, kWidth * sizeof(Real));
#pragma GCC unroll 4
      for (int v = 0; v < kWidth; v += kLanes)
        simd::store(target + v, simd::load(line.data + p * kWidth + v));
    }
    if (!rest) return;
    memset(target, 0, kWidth * sizeof(Real));
    memcpy(target, line.data + whole * kWidth, rest * sizeof(Real));
  });
}

}  // namespace mmm::blocks
