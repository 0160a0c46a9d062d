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

// Whether each row of a whole panel is narrow entries side by side, under one scale or none.
inline bool widens_directly(const Matrix& b, Range cols, int64_t width) {
  if (!is_narrow(b) || is_in_planes(b) || !stored_by_rows(b) || b.cols.select || b.mask)
    return false;
  const int64_t first = stored_index(b.cols, cols.first);
  return !b.scales ||
         (b.rows.stride == b.pitch && first % width == 0 && first + cols.size <= b.pitch);
}

// Whole panels. By way of a reader's line, each vector would be stored twice.
template <int kWidth, class Storage>
void widen_panels(const Matrix& b, Tile tile, Panels panels) {
  static_assert(kScaleRun % kWidth == 0);
  constexpr int64_t kBytes = kWidth * sizeof(Entry<Storage>);
  const int64_t first = stored_index(b.cols, tile.cols.first);
  const int64_t ahead = ceil_div(kPrefetchBytes, panels.count * kBytes);
  for (int64_t row = tile.rows.first; row < tile.rows.end(); ++row) {
    const int64_t own = stored_index(b.rows, row);
    const int64_t next = stored_index(b.rows, min(row + ahead, tile.rows.end() - 1));
    const int64_t next_byte = (next - own) * b.rows.stride * sizeof(Entry<Storage>);
    const auto* entries = static_cast<const Entry<Storage>*>(b.data) + own * b.rows.stride + first;
    [[maybe_unused]] const Bfloat16* scales = Storage::kScaled ? scale_at(b, own, 0) : nullptr;
    if constexpr (Storage::kScaled) prefetch(scale_at(b, next, first), 1);
    Real* target = panels.values + (row - tile.rows.first) * kWidth;
    for (int64_t p = 0; p < panels.count; ++p, entries += kWidth, target += panels.step) {
      prefetch(entries, kBytes, next_byte);
      if constexpr (Storage::kScaled) {
        const Vec factor =
            simd::broadcast(value_of(scales[uint64_t(first + p * kWidth) / kScaleRun]));
        widen_run<Storage>(entries, kWidth, target, [=](Vec v) { return factor * v; });
      } else {
        widen_run<Storage>(entries, kWidth, target, [](Vec v) { return v; });
      }
    }
  }
}

template <int kWidth>
void copy_panels(const Matrix& b, Tile tile, Panels panels, Scratch scratch) {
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

template <int kWidth>
void pack(const Matrix& b, Tile tile, Panels panels, Scratch scratch) {
  const int64_t direct = widens_directly(b, tile.cols, kWidth) ? tile.cols.size / kWidth : 0;
  if (direct)
    with_entries(b.storage, [&](auto storage) {
      widen_panels<kWidth, decltype(storage)>(b, tile, {panels.values, direct, panels.step});
    });
  const Range rest{tile.cols.first + direct * kWidth, tile.cols.size - direct * kWidth};
  if (rest.size)
    copy_panels<kWidth>(b, {tile.rows, rest},
                        {panels.values + direct * panels.step, panels.count - direct, panels.step},
                        scratch);
}

}  // namespace mmm::blocks
