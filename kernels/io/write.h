// What a kernel hands its finished rows to, in order. If the product runs transposed they are
// columns of the result: a few are staged, and turned into rows while they are in L1.
#pragma once

#include "io/read.h"
#include "io/write_rows.h"

namespace mmm {

// In the sums of a row, vector v is at sums + v * step.
class Writer {
 public:
  Writer(const Output& output, Range cols, Scratch& scratch, bool copying = false)
      : output_(output),
        cols_(cols),
        rows_(output, output.matrix, output.transposed ? Range{} : cols, scratch, copying),
        staged_(output.transposed ? scratch.take<Real>(kStaged * round_up(cols.size, kLanes))
                                  : nullptr) {}

  static int64_t scratch_bytes(const Output& output, int64_t width) {
    return RowWriter::scratch_bytes(width) +
           (output.transposed ? line_bytes(kStaged * (width + kLanes)) : 0);
  }

  ~Writer() {
    if (waiting_.size) flush();
    if (output_.bypass_cache) simd::finish_stores();
  }

  // Sets a row's sums to what they start from.
  void start(int64_t row, Real* sums, int64_t step = kLanes) const {
    if (!staged_) return rows_.start(row, sums, step);
    for (int64_t i = 0; i < cols_.size; i += kLanes) simd::store(sums + i / kLanes * step, Vec{});
    const Real* column =
        static_cast<const Real*>(output_.matrix.data) + output_.matrix.rows.first + row;
    for (int64_t i = 0; i < cols_.size && output_.accumulate; ++i)
      sums[i / kLanes * step + i % kLanes] = column[(cols_.first + i) * output_.matrix.cols.stride];
  }

  [[gnu::always_inline]] void write(int64_t row, const Real* sums, int64_t step = kLanes) {
    if (staged_) return stage(row, sums, step);
    rows_.write(row, sums, step);
  }

  // In a transposed product, all are.
  void find_kept(Range rows, uint8_t* kept) {
    staged_ ? void(memset(kept, 1, cols_.size)) : rows_.find_kept(rows, kept);
  }

 private:
  static constexpr int kStaged = 32;  // two cache lines of floats, in each row of the result

  // staged_[vector of the tile][kStaged][kLanes]
  [[gnu::noinline]] void stage(int64_t row, const Real* sums, int64_t step) {
    if (!waiting_.size) waiting_.first = row;
    assert(row == waiting_.end());
    Real* target = staged_ + waiting_.size * kLanes;
    for (int64_t i = 0; i < cols_.size; i += kLanes, sums += step)
      simd::store(target + i * kStaged, simd::load(sums));
    if (++waiting_.size == kStaged) flush();
  }

  [[gnu::noinline]] void flush() {
    alignas(kCacheLine) char memory[4 * kStaged * sizeof(Real) + 4 * kCacheLine];
    alignas(kCacheLine) Real lines[kLanes][kStaged];
    Scratch scratch{memory, memory + sizeof memory};
    Matrix c = transposed(output_.matrix);
    const Range cols{std::exchange(c.cols.first, 0) + waiting_.first, waiting_.size};
    RowWriter rows(output_, c, cols, scratch, false);
    for (int64_t j = 0; j < cols_.size; j += kLanes) {
      for (int64_t i = 0; i < cols.size; i += kLanes) {
        const Real* square[kLanes];
        Vec v[kLanes];
#pragma GCC unroll 16
        for (int lane = 0; lane < kLanes; ++lane)
          square[lane] = staged_ + j * kStaged + (i + lane) * kLanes;
        simd::load_transposed(square, 0, v);
#pragma GCC unroll 16
        for (int lane = 0; lane < kLanes; ++lane) simd::store(lines[lane] + i, v[lane]);
      }
      for (int64_t lane = 0; lane < min(kLanes, cols_.size - j); ++lane)
        rows.write(cols_.first + j + lane, lines[lane]);
    }
    waiting_.size = 0;
  }

  const Output& output_;
  const Range cols_;
  RowWriter rows_;
  Real* const staged_;
  Range waiting_{};
};

}  // namespace mmm
