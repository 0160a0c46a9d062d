// Gemv's inner loops, for sums that may be taken in any order. That freedom is used twice.
//
// The live rows of B are cut into a few long streams, and a group has one row from each. The CPU's
// own prefetcher follows those, where short rows that lie side by side only confuse it.
//
// Scales go into the entries of A, which stay in registers, and not into each vector of B. That
// leaves a widening and a multiply-add, and rounds differently from every other kernel.
#pragma once

#include "decode/entries.h"
#include "multiply/gemv.h"

namespace mmm::streams {

using gemv::kMostRows, gemv::kStep;

inline constexpr int kMostStreams = 4;    // more are slower
inline constexpr int kBytesAhead = 2048;  // that a stream is fetched, in whole rows

// Each takes a register for each row of A, and one for B.
constexpr int streams_for(int rows) {
  return min(kMostStreams, (simd::kRegisters - 1) / (rows + 1));
}

template <class Storage>
struct StoredLine {
  const Entry<Storage>* entries;
  const Bfloat16* scales;
  int64_t depth;  // in the chunk
};

// The product of one chunk of A with one tile of B.
template <class Storage>
class Product {
 public:
  Product(const Matrix& b, const gemv::Chunk& chunk, Tile tile, Real* sums, int64_t stride)
      : chunk_(chunk),
        rows_(tile.rows.size),
        width_(tile.cols.size),
        sums_(sums),
        stride_(stride),
        pitch_(b.rows.stride),
        scale_pitch_(ceil_div(b.pitch, kScaleRun)) {
    assert(!b.rows.select);
    const int64_t row = b.rows.first + chunk.depths.first, col = b.cols.first + tile.cols.first;
    entries_ = static_cast<const Entry<Storage>*>(b.data) + row * pitch_ + col;
    if constexpr (Storage::kScaled) {
      scales_ = scale_at(b, row, col);
      scales_end_ = scale_at(b, row + chunk.depths.size - 1, col + width_ - 1) + 1;
    }
  }

  void add() const {
    constexpr int kFewest = streams_for(kMostRows);
    if (rows_ == 1) return add_streams<1, streams_for(1)>();
    if (rows_ == 2) return add_streams<2, streams_for(2)>();
    if (rows_ % kMostRows == 1) return add_streams<1, kFewest>();
    if (rows_ % kMostRows == 2) return add_streams<2, kFewest>();
    if (rows_ % kMostRows == 3) return add_streams<3, kFewest>();
    add_streams<kMostRows, kFewest>();
  }

 private:
  StoredLine<Storage> line(int64_t index) const {
    const int64_t depth = chunk_.live[index];
    return {entries_ + depth * pitch_, Storage::kScaled ? scales_ + depth * scale_pitch_ : nullptr,
            depth};
  }

  // A lane for each step from this column on. Those past the tile are of no use, but cost nothing.
  [[gnu::always_inline]] Vec scales_from(const StoredLine<Storage>& line, uint64_t col) const {
    if constexpr (!Storage::kScaled) return simd::broadcast(1);
    const Bfloat16* const scales = line.scales + col / kStep;
    if (__builtin_expect(scales_end_ - scales < kLanes, false)) return last_scales(scales);
    return simd::widen(scales);
  }

  [[gnu::noinline]] Vec last_scales(const Bfloat16* scales) const {
    return widen_up_to<Bfloat16Storage>(scales, scales_end_ - scales);
  }

  // The rows are kFirst more than a multiple of kMostRows.
  template <int kFirst, int kStreams>
  [[gnu::noinline]] void add_streams() const {
    const int64_t length = chunk_.count / kStreams, whole = width_ / kStep * kStep;
    const int64_t ahead = ceil_div(kBytesAhead, width_ * sizeof(Entry<Storage>));
    for (int64_t index = 0; index < length; ++index) {
      StoredLine<Storage> group[kStreams], next[kStreams];
#pragma GCC unroll 8
      for (int s = 0; s < kStreams; ++s) {
        group[s] = line(s * length + index);
        next[s] = line(s * length + min(index + ahead, length - 1));
        if constexpr (Storage::kScaled)
          prefetch<3>(next[s].scales, whole / kStep * sizeof(Bfloat16) + 1);
      }
      add_group<kFirst, kStreams>(group, next, 0, whole);
      for (int64_t row = kFirst; row < rows_; row += kMostRows) add_more_rows(group, row, whole);
      for (int s = 0; s < kStreams && whole < width_; ++s) {
        prefetch<2>(next[s].entries + whole,
                    (width_ - whole) * sizeof(Entry<Storage>) + kCacheLine);
        add_line(line(s * length + index), whole);
      }
    }
    for (int64_t index = length * kStreams; index < chunk_.count; ++index) add_line(line(index), 0);
  }

  [[gnu::noinline]] void add_more_rows(const StoredLine<Storage>* group, int64_t row,
                                       int64_t width) const {
    add_group<kMostRows, streams_for(kMostRows)>(group, nullptr, row, width);
  }

  // To kRows rows of sums, from `row` on. The width is a multiple of kStep.
  template <int kRows, int kStreams>
  [[gnu::always_inline]] void add_group(const StoredLine<Storage>* group,
                                        const StoredLine<Storage>* next, int64_t row,
                                        int64_t width) const {
    const int64_t stride = stride_;
    Real* const sums = sums_ + row * stride;
    const Entry<Storage>* entries[kStreams];
#pragma GCC unroll 8
    for (int s = 0; s < kStreams; ++s) entries[s] = group[s].entries;
    for (int64_t first = 0; first < width; first += kLanes * kStep) {
      // A lane for each step. The alignment fixes where this function's stack lies in a cache
      // line, which is worth a tenth in int8 on Zen 3, and must not hang on its callers.
      alignas(kCacheLine) Real factors[kRows * kStreams][kLanes];
#pragma GCC unroll 8
      for (int s = 0; s < kStreams; ++s) {
        const Vec scales = scales_from(group[s], first);
#pragma GCC unroll 4
        for (int i = 0; i < kRows; ++i)
          simd::store(factors[i * kStreams + s], chunk_.rows[row + i][group[s].depth] * scales);
      }
      const int64_t end = min(width, first + kLanes * kStep);
#pragma GCC unroll 1
      for (int64_t col = first, lane = 0; col < end; col += kStep, ++lane) {
        Vec x[kRows * kStreams];
#pragma GCC unroll 16
        for (int e = 0; e < kRows * kStreams; ++e) x[e] = simd::broadcast(factors[e][lane]);
        if (next) {
#pragma GCC unroll 8
          for (int s = 0; s < kStreams; ++s)
            prefetch<2>(next[s].entries + col, kStep * sizeof(Entry<Storage>));
        }
#pragma GCC unroll 8
        for (int v = 0; v < kStep; v += kLanes) {
          Vec b[kStreams];
#pragma GCC unroll 8
          for (int s = 0; s < kStreams; ++s) b[s] = Storage::widen(entries[s] + col + v);
#pragma GCC unroll 4
          for (int i = 0; i < kRows; ++i) {
            Vec sum = simd::load(sums + i * stride + col + v);
#pragma GCC unroll 8
            for (int s = 0; s < kStreams; ++s) sum = simd::fma(x[i * kStreams + s], b[s], sum);
            simd::store(sums + i * stride + col + v, sum);
          }
        }
      }
    }
  }

  // What is left over of the depths or the columns.
  [[gnu::noinline]] void add_line(StoredLine<Storage> line, int64_t first) const {
    for (int64_t col = first; col < width_; col += kLanes) {
      Vec b = widen_up_to<Storage>(line.entries + col, width_ - col);
      if constexpr (Storage::kScaled) b *= value_of(line.scales[col / kStep]);
      for (int64_t row = 0; row < rows_; ++row) {
        Real* const sum = sums_ + row * stride_ + col;
        simd::store(sum,
                    simd::fma(simd::broadcast(chunk_.rows[row][line.depth]), b, simd::load(sum)));
      }
    }
  }

  const gemv::Chunk chunk_;
  const int64_t rows_, width_;
  Real* const sums_;
  const int64_t stride_, pitch_, scale_pitch_;
  const Entry<Storage>* entries_;
  const Bfloat16 *scales_ = nullptr, *scales_end_ = nullptr;
};

}  // namespace mmm::streams
