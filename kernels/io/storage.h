// Narrow storage. Lines are widened as they are read and narrowed as they are written, so that of
// the kernels only gemv knows about it.
#pragma once

#include <type_traits>

#include "step.h"

namespace mmm {

inline constexpr bool kNarrows = std::is_same_v<Real, float>;
inline constexpr int kScaleRun = MMM_SCALE_RUN;

// Calls visit with a null pointer to the type of the stored entries.
template <class Visit>
[[gnu::always_inline]] inline void with_storage(int64_t storage, Visit visit) {
  if constexpr (kNarrows) {
    if (storage == MMM_FLOAT16) return visit(static_cast<Float16*>(nullptr));
    if (storage == MMM_BFLOAT16) return visit(static_cast<Bfloat16*>(nullptr));
    if (storage == MMM_INT8) return visit(static_cast<int8_t*>(nullptr));
  }
  visit(static_cast<Real*>(nullptr));
}

inline bool is_narrow(const Matrix& x) { return kNarrows && x.storage != MMM_FULL; }

inline int64_t entry_bytes(const Matrix& x) {
  return !is_narrow(x) ? sizeof(Real) : x.storage == MMM_INT8 ? 1 : 2;
}

inline float value_of(Bfloat16 x) {
  const uint32_t bits = uint32_t{x.bits} << 16;
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

// Rounds a float's bits, or a vector of them, to nearest even. Not for NaN.
template <class Word>
inline Word to_bfloat16_bits(Word bits) {
  return (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}

// The scale of the stored row's run that holds this column.
inline Bfloat16* scale_at(const Matrix& x, int64_t row, int64_t col) {
  return static_cast<Bfloat16*>(x.scales) + row * ceil_div(x.pitch, kScaleRun) + col / kScaleRun;
}

template <class Stored, class Finish>
[[gnu::always_inline]] inline void widen_run(const Stored* p, int64_t count, Real* target,
                                             Finish finish) {
  int64_t i = 0;
#pragma GCC unroll 4
  for (; i + kLanes <= count; i += kLanes) simd::store(target + i, finish(simd::widen(p + i)));
  if (i == count) return;
  Stored rest[kLanes] = {};
  memcpy(rest, p + i, (count - i) * sizeof(Stored));
  const Vec v = finish(simd::widen(rest));
  memcpy(target + i, &v, (count - i) * sizeof(Real));
}

// Reads `count` entries that lie side by side, from entry `offset` of the storage on.
[[gnu::noinline]] inline void widen_line(const Matrix& x, int64_t offset, int64_t count,
                                         Real* target) {
  with_storage(x.storage, [&](auto* type) {
    const auto* p = static_cast<decltype(type)>(x.data) + offset;
    if constexpr (std::is_same_v<decltype(type), int8_t*>) {
      int64_t col = offset % x.pitch;
      const Bfloat16* scale = scale_at(x, offset / x.pitch, col);
      for (int64_t i = 0; i < count; ++scale) {
        const int64_t size = min(count - i, min(kScaleRun - col % kScaleRun, x.pitch - col));
        const Vec factor = simd::broadcast(value_of(*scale));
        widen_run(p + i, size, target + i, [=](Vec v) { return factor * v; });
        i += size;
        col = col + size == x.pitch ? 0 : col + size;
      }
    } else {
      widen_run(p, count, target, [](Vec v) { return v; });
    }
  });
}

template <class Stored>
inline void narrow_vector(Stored* p, Vec v) {
  simd::narrow(p, v);
}

inline void narrow_vector(Bfloat16* p, Vec v) {
  using Word = std::conditional_t<kNarrows, uint32_t, uint64_t>;
  typedef Word Words __attribute__((vector_size(simd::kBytes)));
  typedef uint16_t Halves __attribute__((vector_size(2 * kLanes)));
  const Words bits = v != v ? Words{} + 0x7FC0 : to_bfloat16_bits(Words(v));
  const Halves halves = __builtin_convertvector(bits, Halves);
  memcpy(p, &halves, sizeof halves);
}

// The scale is the nearest to a 127th of the largest magnitude, which then rounds to 127: so
// storing what was stored changes nothing. Returns whether every value is held.
template <class Float>
inline bool quantize_run(const Float* values, int64_t count, int8_t* target, Bfloat16* scale) {
  constexpr uint32_t kLeastNormal = 1 << 23, kInfinity = 255u << 23;
  constexpr float kRounder = 0x1.8p23;  // adding it leaves no fraction
  uint32_t bits = 0, own;
  for (int64_t i = 0; i < count; ++i) {
    memcpy(&own, values + i, sizeof own);
    bits = bits < (own << 1 >> 1) ? own << 1 >> 1 : bits;
  }
  if (bits >= kInfinity) return false;
  float step;
  memcpy(&step, &bits, sizeof step);
  step /= 127;
  memcpy(&bits, &step, sizeof bits);
  *scale = {uint16_t(to_bfloat16_bits(bits < kLeastNormal ? kLeastNormal : bits))};
  step = value_of(*scale);
  // By way of the bits, which is defined even if another thread has changed the values.
  for (int64_t i = 0; i < count; ++i) {
    const float rounded = values[i] / step + kRounder;
    memcpy(&own, &rounded, sizeof own);
    target[i] = int8_t(own);
  }
  return 127 * step < __builtin_inff();
}

// Writes part of a stored row. For int8 it starts a run, and ends one or the
// row. Returns whether every value is held.
[[gnu::noinline]] inline bool narrow_line(const Matrix& x, int64_t row, Range cols,
                                          const Real* values) {
  bool held = true;
  with_storage(x.storage, [&](auto* type) {
    using Stored = std::remove_pointer_t<decltype(type)>;
    Stored* p = static_cast<Stored*>(x.data) + row * x.rows.stride + cols.first;
    if constexpr (std::is_same_v<Stored, int8_t>) {
      for (int64_t i = 0; i < cols.size; i += kScaleRun)
        held &= quantize_run(values + i, min(kScaleRun, cols.size - i), p + i,
                             scale_at(x, row, cols.first + i));
    } else if constexpr (sizeof(Stored) == 2) {
      const auto is_infinite = [](Vec v) { return simd::magnitude(v) == __builtin_inff(); };
      Bits lost{};
      for (int64_t i = 0; i < cols.size; i += kLanes) {
        const Vec v = simd::load_up_to(values + i, cols.size - i);
        Stored narrowed[kLanes];
        narrow_vector(narrowed, v);
        lost |= is_infinite(simd::widen(narrowed)) & ~is_infinite(v);
        if (i + kLanes <= cols.size)
          memcpy(p + i, narrowed, sizeof narrowed);
        else
          memcpy(p + i, narrowed, (cols.size - i) * sizeof(Stored));
      }
      held = !simd::any(lost);
    }
  });
  return held;
}

}  // namespace mmm
