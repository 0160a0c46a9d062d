// Kernels sum into scratch, and their finished rows reach a RowWriter, which adds the bias, applies
// the activation and the result's mask, and stores them.
//
// It also keeps the zero rule. A kernel may multiply a zero, which is harmless unless it meets an
// infinity or a NaN, and then the sum is NaN. The writer notices, and Python has those rows
// redone by a kernel that skips every zero. Multiplying a zero can also turn a sum of -0 into +0,
// so every sum that is zero is stored as +0.
#pragma once

#include "io/activation.h"
#include "io/mask.h"
#include "io/output.h"

namespace mmm {

// In the sums of a row, vector v is at sums + v * step.
class RowWriter {
 public:
  RowWriter(const Output& output, const Matrix& c, Range cols, Scratch& scratch, bool copying)
      : output_(output),
        c_(c),
        cols_(cols),
        plain_(has_no_epilogue(output, c)),
        verbatim_(Bits{} - copying),
        line_(scratch.take<Real>(round_up(cols.size, kLanes))),
        bias_(read_bias(scratch)),
        mask_(c, cols, scratch) {}

  static int64_t scratch_bytes(int64_t width) { return 3 * line_bytes(width); }

  // Sets a row's sums to what they start from.
  void start(int64_t row, Real* sums, int64_t step = kLanes) const {
    if (output_.accumulate)
      Line(target(row), cols_.size).for_each_vector([=](int64_t i, Vec v) {
        simd::store(sums + i / kLanes * step, v);
      });
    else
      for (int64_t i = 0; i < cols_.size; i += kLanes, sums += step) simd::store(sums, Vec{});
  }

  [[gnu::always_inline]] void write(int64_t row, const Real* sums, int64_t step = kLanes) {
    if (!plain_) {
      finish(row, sums, step);
      if (is_narrow(c_)) return write_narrow(row);
      sums = line_;
      step = kLanes;
    }
    Real* c = target(row);
    const int64_t count = cols_.size;
    Bits nan{};
    int64_t i = 0;
    const auto copy_vectors = [&](auto store) {
      for (; i + kLanes <= count; i += kLanes, sums += step) {
        const Vec v = simd::load(sums);
        nan |= v != v;
        store(c + i, without_minus_zero(v));
      }
    };
    if (output_.bypass_cache &&
        (reinterpret_cast<uintptr_t>(c) | count * sizeof(Real)) % kCacheLine == 0)
      copy_vectors([](Real* p, Vec v) { simd::store_past_cache(p, v); });
    else
      copy_vectors([](Real* p, Vec v) { simd::store(p, v); });
    if (i < count) {
      const Vec v = without_minus_zero(simd::load_first(sums, count - i));
      nan |= v != v;
      simd::store_first(c + i, count - i, v);
    }
    if (simd::any(nan)) report(output_, MMM_FOUND_NAN);
  }

  // One byte per column: whether the result's mask, or else its gate, keeps it in any of these
  // rows.
  void find_kept(Range rows, uint8_t* __restrict kept) {
    const int64_t count = cols_.size;
    memset(kept, !c_.mask && !output_.gated, count);
    for (int64_t row = rows.first; row < rows.end(); ++row) {
      if (output_.gated) {
        const Real* gate = target(row);
        for (int64_t i = 0; i < count; ++i) kept[i] |= gate[i] != 0;
      }
      if (!c_.mask) continue;
      const uint8_t* bytes = mask_.bytes(row);
      for (int64_t i = 0; i < count; ++i) kept[i] |= bytes[i];
    }
  }

 private:
  Vec without_minus_zero(Vec v) const { return simd::where((v != Vec{}) | verbatim_, v); }

  const Real* read_bias(Scratch& scratch) const {
    if (!output_.bias) return nullptr;
    Matrix bias{};
    bias.data = const_cast<void*>(output_.bias);
    bias.storage = output_.bias_storage;
    if (!is_narrow(bias)) return static_cast<const Real*>(output_.bias) + cols_.first;
    Real* widened = scratch.take<Real>(cols_.size);
    widen_line(bias, cols_.first, cols_.size, widened);
    return widened;
  }

  [[gnu::noinline]] void write_narrow(int64_t row) {
    Bits nan{};
    Line(line_, cols_.size).for_each_vector([&](int64_t i, Vec v) {
      nan |= v != v;
      simd::store(line_ + i, without_minus_zero(v));
    });
    if (simd::any(nan)) report(output_, MMM_FOUND_NAN);
    const bool held = narrow_line(c_, stored_index(c_.rows, row), cols_, line_);
    if (!held && verbatim_[0]) report(output_, MMM_OVERFLOWED);
  }

  Real* target(int64_t row) const {
    const mmm_axis& rows = c_.rows;
    return static_cast<Real*>(c_.data) + stored_index(rows, row) * rows.stride + cols_.first;
  }

  [[gnu::noinline]] void finish(int64_t row, const Real* sums, int64_t step) {
    for (int64_t i = 0; i < cols_.size; i += kLanes, sums += step) {
      Vec v = simd::load(sums);
      if (bias_) v += simd::load_up_to(bias_ + i, cols_.size - i);
      if (output_.gated) {
        const Vec gate = simd::load_up_to(target(row) + i, cols_.size - i);
        v = simd::where(gate != Vec{}, v * gate);
      }
      simd::store(line_ + i, v);
    }
    // Every activation leaves a zero as it is, so masking first saves its cost.
    if (c_.mask) mask_.apply(row, line_, line_);
    if (output_.activation) activate(output_.activation, line_, cols_.size);
  }

  const Output& output_;
  const Matrix& c_;
  const Range cols_;
  const bool plain_;
  const Bits verbatim_;
  Real* const line_;
  const Real* const bias_;
  RowMask mask_;
};

}  // namespace mmm
