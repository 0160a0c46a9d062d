// Masks are applied to one line at a time while it is in L1, so that no masked copy of an operand
// exists and nothing past this folder knows about them.
#pragma once

#include <type_traits>

#include "io/line.h"
#include "io/narrow.h"

namespace mmm {

inline int64_t stored_index(const mmm_axis& axis, int64_t position) {
  return axis.select ? axis.select[axis.first + position] : axis.first + position;
}

// Magnitudes order as their bits do, with NaN on top.
using Rank = std::conditional_t<sizeof(Real) == 4, int32_t, int64_t>;

inline Rank rank_of(Real x) {
  std::make_unsigned_t<Rank> bits;
  memcpy(&bits, &x, sizeof x);
  return bits << 1 >> 1;
}

inline bool makes_cut(Real x, const mmm_cutoff& cutoff, int64_t index) {
  return x != x ||
         rank_of(x) + (index <= cutoff.last_tie ? uint64_t{1} : 0) > uint64_t(cutoff.bits);
}

// The byte of an MMM_KEEP mask for one stored entry.
inline const uint8_t* keep_byte(const Matrix& x, int64_t row, int64_t col) {
  return static_cast<const uint8_t*>(x.keep) + row / x.rows.block * x.rows.keep_stride +
         col / x.cols.block * x.cols.keep_stride;
}

// Whether the mask has a byte of its own for each entry of a row, and those lie side by side.
inline bool has_byte_rows(const Matrix& x) {
  return x.mask == MMM_KEEP && x.cols.block == 1 && x.cols.keep_stride == 1 && !x.cols.select;
}

// The target has room for whole vectors.
[[gnu::noinline]] inline void keep_bytes(const Real* line, const uint8_t* bytes, int64_t count,
                                         Real* target) {
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes)
    simd::store(target + i, simd::keep(simd::load(line + i), bytes + i));
  for (; i < count; ++i) target[i] = bytes[i] ? line[i] : 0;
}

// Masks the same columns of one row after another.
class RowMask {
 public:
  RowMask(const Matrix& x, Range cols, Scratch& scratch)
      : x_(x), cols_(cols), bytes_(scratch.take<uint8_t>(cols.size + kSplat)) {}

  // The target has room for whole vectors, and may be the line itself.
  [[gnu::noinline]] void apply(int64_t row, const Real* line, Real* target) {
    const auto drop = [&](auto dropped) {
      Line(line, cols_.size).for_each_vector([&](int64_t i, Vec v) {
        simd::store(target + i, simd::where(~dropped(v), v));
      });
    };
    const Vec threshold = simd::broadcast(Real(x_.threshold));
    switch (x_.mask) {
      case MMM_KEEP:
        return keep(row, line, target);
      case MMM_POSITIVE:
        return drop([](Vec v) { return v <= Vec{}; });
      case MMM_THRESHOLD:
        return drop([=](Vec v) { return simd::magnitude(v) <= threshold; });
      default:
        return keep_top(stored_index(x_.rows, row), line, target);
    }
  }

  // One byte per column of an MMM_KEEP mask. Valid until the next call.
  const uint8_t* bytes(int64_t row) {
    const uint8_t* source = keep_byte(x_, stored_index(x_.rows, row), 0);
    if (has_byte_rows(x_)) return source + x_.cols.first + cols_.first;
    if (source != expanded_) expand(source);
    expanded_ = source;
    return bytes_;
  }

 private:
  static constexpr int kSplat = 16;

  void keep(int64_t row, const Real* line, Real* target) {
    const int64_t block = x_.cols.block, first = x_.cols.first + cols_.first, count = cols_.size;
    const int64_t stride = x_.cols.keep_stride;
    const uint8_t* source = keep_byte(x_, stored_index(x_.rows, row), first);
    if (stride == 1) prefetch<2>(source, count / block + 1, 2 * x_.rows.keep_stride);
    if (x_.cols.select || (block | first | count) % kLanes)
      return keep_bytes(line, bytes(row), count, target);
    // Blocks of whole vectors.
    for (int64_t i = 0, left = block - first % block; i < count; i += kLanes) {
      const Bits kept = Bits{} - (*source != 0);
      simd::store(target + i, simd::where(kept, simd::load(line + i)));
      if ((left -= kLanes) > 0) continue;
      left = block;
      source += stride;
    }
  }

  [[gnu::noinline]] void expand(const uint8_t* source) {
    const int64_t block = x_.cols.block, stride = x_.cols.keep_stride, count = cols_.size;
    uint8_t* const bytes = bytes_;
    if (x_.cols.select) {
      for (int64_t i = 0; i < count; ++i)
        bytes[i] = source[stored_index(x_.cols, cols_.first + i) / block * stride];
      return;
    }
    const int64_t first = x_.cols.first + cols_.first;
    source += first / block * stride;
    if (block == 1) {
      for (int64_t i = 0; i < count; ++i) bytes[i] = source[i * stride];
      return;
    }
    for (int64_t i = 0, end = block - first % block; i < count; i = end, end += block) {
      const uint8_t kept = *source;
      source += stride;
      for (const int64_t stop = min(end, count); i < stop; i += kSplat)
        memset(bytes + i, kept, kSplat);
    }
  }

  void keep_top(int64_t row, const Real* line, Real* target) const {
    const auto* cutoffs = static_cast<const mmm_cutoff*>(x_.keep);
    if (x_.mask == MMM_TOP_OF_ROWS && !x_.cols.select) {
      const int64_t ties = cutoffs[row].last_tie + 1 - x_.cols.first - cols_.first;
      const Rank bits = cutoffs[row].bits;
      Line(line, cols_.size).for_each_vector([&](int64_t i, Vec v) {
        const Bits rank = Bits(simd::magnitude(v));
        Vec kept = simd::where((i < ties ? rank >= bits : rank > bits) | (v != v), v);
        if (i < ties && ties < i + kLanes)
          for (int lane = ties - i; lane < kLanes; ++lane)
            if (rank[lane] == bits && v[lane] == v[lane]) kept[lane] = 0;
        simd::store(target + i, kept);
      });
      return;
    }
    for (int64_t i = 0; i < cols_.size; ++i) {
      const int64_t col = stored_index(x_.cols, cols_.first + i);
      const bool kept = x_.mask == MMM_TOP_OF_ROWS ? makes_cut(line[i], cutoffs[row], col)
                                                   : makes_cut(line[i], cutoffs[col], row);
      target[i] = kept ? line[i] : 0;
    }
  }

  const Matrix& x_;
  const Range cols_;
  uint8_t* const bytes_;
  const uint8_t* expanded_ = nullptr;
};

}  // namespace mmm
