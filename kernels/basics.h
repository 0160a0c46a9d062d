// Ranges, tiles, scratch and prefetching: what every step is written in.
#pragma once

#include <assert.h>

#include "abi.h"
#include "tuning.h"

namespace mmm {

using Matrix = mmm_matrix;
using Program = mmm_program;

constexpr int64_t min(int64_t a, int64_t b) { return a < b ? a : b; }
constexpr int64_t max(int64_t a, int64_t b) { return a < b ? b : a; }
constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

struct Range {
  int64_t first, size;
  int64_t end() const { return first + size; }
};

// The index-th piece of [0, total).
inline Range piece(int64_t index, int64_t size, int64_t total) {
  return {index * size, min(size, total - index * size)};
}

struct Tile {
  Range rows, cols;
};

// A matrix cut into tiles, numbered along its rows.
struct Grid {
  int64_t rows, tile_rows, cols, tile_cols;

  int64_t down() const { return ceil_div(rows, tile_rows); }
  int64_t across() const { return ceil_div(cols, tile_cols); }
  int64_t size() const { return down() * across(); }
  Tile at(int64_t i, int64_t j) const {
    return {piece(i, tile_rows, rows), piece(j, tile_cols, cols)};
  }
  Tile operator[](int64_t index) const { return at(index / across(), index % across()); }
};

// One thread's working memory. Pass it by value: what a function takes is free when it returns.
struct Scratch {
  char* next;
  char* end;

  template <class T>
  T* take(int64_t count) {
    T* taken = reinterpret_cast<T*>(next);
    next += round_up(count * sizeof(T), kCacheLine);
    if (next > end) __builtin_trap();  // the step's scratch_bytes is wrong
    return taken;
  }
};

// Of a line of entries, with room for whole vectors and for a skew.
constexpr int64_t line_bytes(int64_t entries) { return (entries + 2 * kCacheLine) * sizeof(Real); }

// Prefetching never faults, so it may point past a buffer; integers keep that defined.
template <int kLocality = 3>
[[gnu::always_inline]] inline void prefetch(const void* p, int64_t bytes, int64_t skip_bytes = 0) {
  const uintptr_t first = reinterpret_cast<uintptr_t>(p) + skip_bytes;
  for (int64_t offset = 0; offset < bytes; offset += kCacheLine)
    __builtin_prefetch(reinterpret_cast<const void*>(first + offset), 0, kLocality);
}

}  // namespace mmm
