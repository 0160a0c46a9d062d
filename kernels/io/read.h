// Every step reads an operand as rows that are contiguous, widened, selected and masked, however it
// is stored. Plain rows are handed over in place. A column-major operand is transposed a band at a
// time through the cache. A step that wants columns reads the rows of transposed(x).
#pragma once

#include <optional>

#include "io/mask.h"

namespace mmm {

inline Matrix transposed(Matrix x) {
  const mmm_axis rows = x.rows;
  x.rows = x.cols;
  x.cols = rows;
  if (x.mask >= MMM_TOP_OF_ROWS)
    x.mask = x.mask == MMM_TOP_OF_ROWS ? MMM_TOP_OF_COLUMNS : MMM_TOP_OF_ROWS;
  return x;
}

inline bool stored_by_rows(const Matrix& x) { return x.cols.stride == 1; }

// The width at which to read x, for a step that is free to choose.
inline int64_t line_width(const Matrix& x) { return stored_by_rows(x) ? kMaxLine : kMaxLine / 4; }

// Where a row of a row-major matrix is stored, from its column `col` on: in entries, and unless it
// is narrow, as an address.
inline int64_t stored_offset(const Matrix& x, int64_t row, int64_t col) {
  return stored_index(x.rows, row) * x.rows.stride + stored_index(x.cols, col);
}

inline const Real* stored_row(const Matrix& x, int64_t row, int64_t col) {
  return static_cast<const Real*>(x.data) + stored_offset(x, row, col);
}

// Fetches some bytes of such a row, which may reach past it. In planes, each has half of them.
template <int kLocality>
[[gnu::always_inline]] inline void fetch_row(const Matrix& x, int64_t row, int64_t col,
                                             int64_t bytes, int64_t skip_bytes = 0) {
  if (is_in_planes(x))
    return Planes(x).fetch<kLocality>(stored_index(x.rows, row), stored_index(x.cols, col), bytes,
                                      skip_bytes);
  prefetch<kLocality>(x.data, bytes, stored_offset(x, row, col) * entry_bytes(x) + skip_bytes);
}

// Selected columns are picked from a widened run, if they lie close together.
[[gnu::noinline]] inline void widen_row(const Matrix& x, int64_t row, Range cols, Real* target) {
  if (!x.cols.select) return widen_line(x, stored_offset(x, row, cols.first), cols.size, target);
  constexpr int kRun = 256;
  const int64_t* select = x.cols.select + x.cols.first + cols.first;
  const int64_t start = stored_index(x.rows, row) * x.rows.stride;
  Real run[kRun];
  for (int64_t i = 0, end; i < cols.size; i = end) {
    for (end = i + 1;
         end < cols.size && select[end] >= select[end - 1] && select[end] - select[i] < kRun;)
      ++end;
    widen_line(x, start + select[i], select[end - 1] - select[i] + 1, run);
    for (int64_t e = i; e < end; ++e) target[e] = run[select[e] - select[i]];
  }
}

[[gnu::noinline]] inline void gather(const Real* line, const int64_t* select, int64_t count,
                                     Real* target) {
#pragma GCC unroll 4
  for (int64_t i = 0; i < count; ++i) target[i] = line[select[i]];
}

// Part of a row of a row-major matrix, not yet masked: in place, or else in the buffer.
inline const Real* unmasked_row(const Matrix& x, int64_t row, Range cols, Real* buffer) {
  if (is_narrow(x)) {
    widen_row(x, row, cols, buffer);
    return buffer;
  }
  const Real* line = stored_row(x, row, cols.first);
  if (!x.cols.select) return line;
  const int64_t* select = x.cols.select + x.cols.first + cols.first;
  gather(line - select[0], select, cols.size, buffer);
  return buffer;
}

// Reads the same columns of one row after another, of a row-major matrix.
class RowReader {
 public:
  RowReader(const Matrix& x, Range cols, Scratch& scratch)
      : x_(x), cols_(cols), mask_(x, cols, scratch) {}

  // The buffer, which may go unused, has room for whole vectors.
  const Real* read(int64_t row, Real* buffer) {
    const Real* line = unmasked_row(x_, row, cols_, buffer);
    if (!x_.mask) return line;
    mask_.apply(row, line, buffer);
    return buffer;
  }

 private:
  const Matrix& x_;
  const Range cols_;
  RowMask mask_;
};

// Reads up to kBand rows at a time, of a column-major matrix.
class BandReader {
 public:
  BandReader(const Matrix& x, Range cols, Scratch& scratch)
      : x_(x),
        stored_(transposed(x)),
        cols_(cols),
        stride_((ceil_div(cols.size, kLanes) | 1) * kLanes),  // odd, to spread over cache sets
        band_(scratch.take<Real>(kBand * stride_)),
        staged_(scratch.take<Real>(kLanes * kBand)),
        mask_(x, cols, scratch) {}

  [[gnu::noinline]] void read(Range rows) {
    // A byte mask is applied in the direction in which its bytes lie, any other to the longer line.
    const bool mask_first = has_byte_rows(stored_);
    const int64_t last = cols_.end() - 1;
    for (int64_t j = 0; j < cols_.size; j += kLanes) {
      const Real* lines[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) {
        const int64_t col = min(cols_.first + j + lane, last);
        Real* staged = staged_ + lane * kBand;
        lines[lane] = unmasked_row(stored_, col, rows, staged);
        prefetch_after(col, rows);
        if (!mask_first) continue;
        const uint8_t* bytes =
            keep_byte(stored_, stored_index(stored_.rows, col), stored_.cols.first + rows.first);
        keep_bytes(lines[lane], bytes, rows.size, staged);
        lines[lane] = staged;
      }
      transpose_lines(lines, rows.size, band_ + j);
    }
    if (x_.mask && !mask_first)
      for (int64_t i = 0; i < rows.size; ++i) mask_.apply(rows.first + i, row(i), row(i));
  }

  Real* row(int64_t i) const { return band_ + i * stride_; }

 private:
  // The hardware does not follow this many short runs: ask for the one that is due in kAhead.
  void prefetch_after(int64_t col, Range rows) const {
    constexpr int kAhead = 16;
    const bool wraps = col + kAhead >= cols_.end();
    const int64_t next = wraps ? max(cols_.first, col + kAhead - cols_.size) : col + kAhead;
    fetch_row<2>(stored_, min(next, cols_.end() - 1), rows.first,
                 kBand * entry_bytes(x_) + kCacheLine, wraps ? kBand * entry_bytes(x_) : 0);
  }

  void transpose_lines(const Real* const* lines, int64_t count, Real* target) const {
    const int64_t stride = stride_;
    const auto store = [&](int64_t i, const Vec* v) __attribute__((always_inline)) {
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane) simd::store(target + (i + lane) * stride, v[lane]);
    };
    int64_t i = 0;
    for (; i + kLanes <= count; i += kLanes) {
      Vec v[kLanes];
      simd::load_transposed(lines, i, v);
      store(i, v);
    }
    if (i == count) return;
    Vec v[kLanes];
    for (int lane = 0; lane < kLanes; ++lane)
      v[lane] = simd::load_first(lines[lane] + i, count - i);
    simd::transpose(v);
    store(i, v);
  }

  const Matrix& x_;
  const Matrix stored_;
  const Range cols_;
  const int64_t stride_;
  Real* const band_;
  Real* const staged_;
  RowMask mask_;
};

// Hands out the rows of a tile in order, from whichever reader suits the matrix.
class TileReader {
 public:
  [[gnu::noinline]] TileReader(const Matrix& x, Tile tile, Scratch scratch)
      : x_(x), tile_(tile), ahead_(ceil_div(kPrefetchBytes, tile.cols.size * entry_bytes(x))) {
    if (stored_by_rows(x)) {
      rows_.emplace(x, tile.cols, scratch);
      buffer_ = scratch.take<Real>(round_up(tile.cols.size, kLanes));
    } else {
      band_.emplace(x, tile.cols, scratch);
    }
  }

  Line read(int64_t row) {
    if (rows_) {
      const int64_t next = min(row + ahead_, tile_.rows.end() - 1);
      if (!is_narrow(x_))
        return {rows_->read(row, buffer_), tile_.cols.size, stored_row(x_, next, tile_.cols.first)};
      fetch_row<2>(x_, next, tile_.cols.first, tile_.cols.size * entry_bytes(x_));
      return {rows_->read(row, buffer_), tile_.cols.size};
    }
    const uint64_t in_band = uint64_t(row - tile_.rows.first) % kBand;
    if (in_band == 0) band_->read({row, min(kBand, tile_.rows.end() - row)});
    return {band_->row(in_band), tile_.cols.size};
  }

 private:
  const Matrix& x_;
  const Tile tile_;
  const int64_t ahead_;
  std::optional<RowReader> rows_;
  std::optional<BandReader> band_;
  Real* buffer_ = nullptr;
};

// The scratch that any of these readers takes for lines of this width.
inline int64_t reader_bytes(const Matrix& x, int64_t width) {
  return stored_by_rows(x) ? 2 * line_bytes(width)
                           : (kBand + 1) * line_bytes(width) + kLanes * line_bytes(kBand);
}

// Calls visit(row, line) for each row of the tile, in order.
template <class Visit>
inline void for_each_row(const Matrix& x, Tile tile, Scratch scratch, Visit visit) {
  TileReader reader(x, tile, scratch);
  for (int64_t row = tile.rows.first; row < tile.rows.end(); ++row) visit(row, reader.read(row));
}

}  // namespace mmm
