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
  const bool fetches = !job.reads_when_due && stored_by_rows(job.b) && !job.b.cols.select;
  const Range next{depths.end(), fetches ? min(depths.size, job.k - depths.end()) : 0};
  const int64_t lines = next.size * (cols.size * entry_bytes(job.b) / kCacheLine + 1);
  return {job.b, {next, cols}, ceil_div(lines, turns) + 1};
}

struct Panels {
  Real* values;
  int64_t count, step;
};

// Whether each row of a whole panel is entries side by side, under one scale or none.
inline bool packs_directly(const Matrix& b, Range cols, int64_t width) {
  if (is_in_planes(b) || !stored_by_rows(b) || b.cols.select || b.mask) return false;
  const int64_t first = stored_index(b.cols, cols.first);
  return !b.scales || (b.rows.stride == b.pitch && first % min(width, kScaleRun) == 0 &&
                       first + cols.size <= b.pitch);
}

// A row that is being packed. Memory serves several side by side faster than one after another,
// which matters less the narrower the entries are.
template <class Storage>
struct Stream {
  const Entry<Storage>* entries;
  const Bfloat16* scales;
  int64_t next_byte;  // from the entries to those that are prefetched
  Real* target;
};

// Whole panels. By way of a reader's line, each widened vector would be stored twice.
template <int kWidth, class Storage>
void pack_directly(const Matrix& b, Tile tile, Panels panels) {
  static_assert(kScaleRun % kWidth == 0 || kWidth % kScaleRun == 0);
  constexpr int kRun = min(kWidth, kScaleRun);
  constexpr int64_t kBytes = kWidth * sizeof(Entry<Storage>);
  constexpr int kStreams = sizeof(Entry<Storage>) < 4 ? sizeof(Entry<Storage>) : 4;
  const int64_t first = stored_index(b.cols, tile.cols.first), last_row = tile.rows.end() - 1;
  const int64_t ahead = round_up(ceil_div(kPrefetchBytes, panels.count * kBytes), kStreams);
  for (int64_t top = tile.rows.first; top <= last_row; top += kStreams) {
    Stream<Storage> streams[kStreams];
    for (int s = 0; s < kStreams; ++s) {
      const int64_t row = min(top + s, last_row);  // the last may be packed more than once
      const int64_t own = stored_index(b.rows, row);
      const int64_t next = stored_index(b.rows, min(row + ahead, last_row));
      streams[s] = {static_cast<const Entry<Storage>*>(b.data) + own * b.rows.stride + first,
                    Storage::kScaled ? scale_at(b, own, 0) : nullptr,
                    (next - own) * b.rows.stride * int64_t{sizeof(Entry<Storage>)},
                    panels.values + (row - tile.rows.first) * kWidth};
      if constexpr (Storage::kScaled) prefetch(scale_at(b, next, first), 1);
    }
    for (int64_t p = 0; p < panels.count; ++p)
      for (const Stream<Storage>& stream : streams) {
        const Entry<Storage>* const entries = stream.entries + p * kWidth;
        Real* const target = stream.target + p * panels.step;
        prefetch(entries, kBytes, stream.next_byte);
        if constexpr (Storage::kScaled) {
          for (int i = 0; i < kWidth; i += kRun) {
            const Bfloat16 scale = stream.scales[uint64_t(first + p * kWidth + i) / kScaleRun];
            const Vec factor = simd::broadcast(value_of(scale));
            widen_run<Storage>(entries + i, kRun, target + i, [=](Vec v) { return factor * v; });
          }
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
    const Real* const last = line.data + whole * kWidth;
#pragma GCC unroll 8
    for (int v = 0; v < kWidth; v += kLanes)
      simd::store(target + v, v < rest ? simd::load_up_to(last + v, rest - v) : Vec{});
  });
}

// Whole panels of a plain column-major B, a square of lanes at a time.
template <int kWidth>
void transpose_panels(const Matrix& b, Tile tile, Panels panels) {
  const Matrix stored = transposed(b);
  const int64_t depths = tile.rows.size, last = panels.count * kWidth - 1;
  for (int64_t col = 0; col <= last; col += kLanes) {
    const Real *lines[kLanes], *next[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int64_t own = tile.cols.first + col + lane;
      lines[lane] = stored_row(stored, own, tile.rows.first);
      next[lane] = stored_row(stored, min(own + kLanes, tile.cols.first + last), tile.rows.first);
    }
    Real* const target = panels.values + col / kWidth * panels.step + col % kWidth;
    for (int64_t d = 0; d < depths; d += kLanes) {
      const int64_t first = min(d, depths - kLanes);  // the last square may overlap
      Vec v[kLanes];
      if (d * sizeof(Real) % kCacheLine == 0)
        for (const Real* line : next) prefetch<2>(line + d, 1);
      simd::load_transposed(lines, first, v);
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane)
        simd::store(target + (first + lane) * kWidth, v[lane]);
    }
  }
}

template <int kWidth>
void pack(const Matrix& b, Tile tile, Panels panels, Scratch scratch) {
  const bool turns =
      !stored_by_rows(b) && !is_narrow(b) && !b.mask && !b.rows.select && tile.rows.size >= kLanes;
  const int64_t direct =
      turns || packs_directly(b, tile.cols, kWidth) ? tile.cols.size / kWidth : 0;
  if (direct && turns)
    transpose_panels<kWidth>(b, tile, {panels.values, direct, panels.step});
  else if (direct)
    with_entries(b.storage, [&](auto storage) {
      pack_directly<kWidth, decltype(storage)>(b, tile, {panels.values, direct, panels.step});
    });
  const Range rest{tile.cols.first + direct * kWidth, tile.cols.size - direct * kWidth};
  if (rest.size)
    copy_panels<kWidth>(b, {tile.rows, rest},
                        {panels.values + direct * panels.step, panels.count - direct, panels.step},
                        scratch);
}

}  // namespace mmm::blocks
