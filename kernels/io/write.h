// Kernels sum into scratch and hand finished rows to a Writer, which adds the bias, applies the
// activation and the result's mask, and stores them.
//
// It also keeps the zero rule. A kernel may multiply a zero, which is harmless unless it meets an
// infinity or a NaN, and then the sum is NaN. The Writer notices, and Python has those rows
// redone by a kernel that skips every zero. Multiplying a zero can also turn a sum of -0 into +0,
// so every sum that is zero is stored as +0.
#pragma once

#include "io/mask.h"

namespace mmm {

inline float erf(float x) { return __builtin_erff(x); }
inline double erf(double x) { return __builtin_erf(x); }
inline float tanh(float x) { return __builtin_tanhf(x); }
inline double tanh(double x) { return __builtin_tanh(x); }

inline void activate(int64_t activation, Real* line, int64_t count) {
  if (activation == MMM_RELU) {
    Line(line, round_up(count, kLanes)).for_each_vector([=](int64_t i, Vec v) {
      simd::store(line + i, simd::where(~(v <= Vec{}), v));
    });
    return;
  }
  constexpr Real kRootHalf = 0.70710678118654752440, kRootTwoOverPi = 0.79788456080286535588;
  for (int64_t i = 0; i < count; ++i) {
    const Real x = line[i];
    if (x == 0) continue;
    const Real gate = activation == MMM_GELU
                          ? erf(x * kRootHalf)
                          : tanh(kRootTwoOverPi * (x + Real(0.044715) * x * x * x));
    line[i] = Real(0.5) * x * (1 + gate);
  }
}

// In the sums of a row, vector v is at sums + v * step.
class Writer {
 public:
  Writer(Job& job, Range cols, Scratch& scratch, bool copying = false)
      : job_(job),
        cols_(cols),
        plain_(!job.bias && !job.activation && !job.c.mask && !is_narrow(job.c)),
        verbatim_(Bits{} - copying),
        line_(scratch.take<Real>(round_up(cols.size, kLanes))),
        bias_(read_bias(scratch)),
        mask_(job.c, cols, scratch) {}

  static int64_t scratch_bytes(int64_t width) { return 3 * line_bytes(width); }

  ~Writer() {
    if (job_.bypass_cache) simd::finish_stores();
  }

  // Sets a row's sums to what they start from.
  void start(int64_t row, Real* sums, int64_t step = kLanes) const {
    if (job_.accumulate)
      Line(target(row), cols_.size).for_each_vector([=](int64_t i, Vec v) {
        simd::store(sums + i / kLanes * step, v);
      });
    else
      for (int64_t i = 0; i < cols_.size; i += kLanes, sums += step) simd::store(sums, Vec{});
  }

  [[gnu::always_inline]] void write(int64_t row, const Real* sums, int64_t step = kLanes) {
    if (!plain_) {
      finish(row, sums, step);
      if (is_narrow(job_.c)) return write_narrow(row);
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
    if (job_.bypass_cache &&
        (reinterpret_cast<uintptr_t>(c) | count * sizeof(Real)) % kCacheLine == 0)
      copy_vectors([](Real* p, Vec v) { simd::store_past_cache(p, v); });
    else
      copy_vectors([](Real* p, Vec v) { simd::store(p, v); });
    if (i < count) {
      const Vec v = without_minus_zero(simd::load_first(sums, count - i));
      nan |= v != v;
      memcpy(c + i, &v, (count - i) * sizeof(Real));
    }
    if (simd::any(nan)) report(MMM_FOUND_NAN);
  }

  // One byte per column: whether the result's mask keeps it in any of these rows.
  void find_kept(Range rows, uint8_t* __restrict kept) {
    const int64_t count = cols_.size;
    memset(kept, !job_.c.mask, count);
    if (!job_.c.mask) return;
    for (int64_t row = rows.first; row < rows.end(); ++row) {
      const uint8_t* bytes = mask_.bytes(row);
      for (int64_t i = 0; i < count; ++i) kept[i] |= bytes[i];
    }
  }

 private:
  Vec without_minus_zero(Vec v) const { return simd::where((v != Vec{}) | verbatim_, v); }

  void report(int64_t status) { __atomic_fetch_or(&job_.status, status, __ATOMIC_RELAXED); }

  const Real* read_bias(Scratch& scratch) const {
    if (!job_.bias) return nullptr;
    Matrix bias{};
    bias.data = const_cast<void*>(job_.bias);
    bias.storage = job_.bias_storage;
    if (!is_narrow(bias)) return static_cast<const Real*>(job_.bias) + cols_.first;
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
    if (simd::any(nan)) report(MMM_FOUND_NAN);
    const bool held = narrow_line(job_.c, stored_index(job_.c.rows, row), cols_, line_);
    if (!held && verbatim_[0]) report(MMM_OVERFLOWED);
  }

  Real* target(int64_t row) const {
    const mmm_axis& rows = job_.c.rows;
    return static_cast<Real*>(job_.c.data) + stored_index(rows, row) * rows.stride + cols_.first;
  }

  [[gnu::noinline]] void finish(int64_t row, const Real* sums, int64_t step) {
    for (int64_t i = 0; i < cols_.size; i += kLanes, sums += step) {
      Vec v = simd::load(sums);
      if (bias_) v += simd::load_up_to(bias_ + i, cols_.size - i);
      simd::store(line_ + i, v);
    }
    // Every activation leaves a zero as it is, so masking first saves its cost.
    if (job_.c.mask) mask_.apply(row, line_, line_);
    if (job_.activation) activate(job_.activation, line_, cols_.size);
  }

  Job& job_;
  const Range cols_;
  const bool plain_;
  const Bits verbatim_;
  Real* const line_;
  const Real* const bias_;
  RowMask mask_;
};

}  // namespace mmm
