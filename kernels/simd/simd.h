// The vector vocabulary. Arithmetic and comparison come from the compiler's vector types; one
// header per instruction set adds, for float and double:
//
//   kBytes, kRegisters, kFused  vector size, register count, whether fma rounds once
//   kCountsBits                 whether counting bits is one cheap instruction
//   fma(a, b, c)                a * b + c
//   live_lanes(v)               one bit per lane that is not zero; NaN is live
//   load_first(p, count)        count lanes, then zeros; reads nothing past them
//   broadcast_pair(p)           p[0], p[1], p[0], p[1], ...
//   store_past_cache(p, v)      an aligned store that skips the cache; finish_stores() orders it
//   keep(v, bytes)              v, zeroed in the lanes whose byte is 0
//   transpose(v)                of kLanes vectors, in place
//
// and for float alone:
//
//   widen(p)                    a vector from Float16, Bfloat16 or int8_t, exactly
//   narrow(p, v)                to Float16, rounding to nearest even
//
// For sums of whole numbers, in Words, which wrap around:
//
//   Pair, load_pair(a, b)       kPairVectors vectors' worth of 16-bit numbers from each of two rows
//   shifted<bits>(pair)         each number to the right, keeping its sign
//   add_products<fused>(sums, pair, factors)
//                               adds a[j] times the low half of `factors`, and b[j] times the high
//                               half, to kPairVectors sums. `fused` needs kMayFuseProducts, and a
//                               CPU with the back end's extra feature.
//   put_in_order(sums)          in place, so that sum j is in lane j
//
// The templates below are defaults, which a header may overload.
#pragma once

#include <string.h>

#include <utility>

#include "simd/narrow_types.h"

#if defined(MMM_AVX512)
#include "simd/avx512.h"
#elif defined(MMM_AVX2)
#include "simd/avx2.h"
#else
#include "simd/generic.h"
#endif

namespace mmm {

using Real = MMM_REAL;
typedef Real Vec __attribute__((vector_size(simd::kBytes)));
using Bits = decltype(Vec{} != Vec{});  // signed integers as wide as the lanes

inline constexpr int kLanes = simd::kBytes / sizeof(Real);

namespace simd {

inline Vec load(const Real* p) {
  Vec v;
  memcpy(&v, p, sizeof v);
  return v;
}

inline Vec widen(const Real* p) { return load(p); }

inline void store(Real* p, Vec v) {
  typedef Real Unaligned __attribute__((vector_size(kBytes), aligned(sizeof(Real))));
  *reinterpret_cast<Unaligned*>(p) = v;
}

// Fewer than kLanes, in halves and quarters: a masked store is slow on AMD.
template <int kPart = kLanes / 2>
[[gnu::always_inline]] inline void store_first(Real* p, int64_t count, const Real* lanes) {
  if (count & kPart) memcpy(p, lanes, kPart * sizeof(Real));
  if constexpr (kPart > 1)
    store_first<kPart / 2>(p + (count & kPart), count, lanes + (count & kPart));
}

[[gnu::always_inline]] inline void store_first(Real* p, int64_t count, Vec v) {
  Real lanes[kLanes];
  store(lanes, v);
  store_first(p, count, lanes);
}

inline Vec load_up_to(const Real* p, int64_t count) {
  return count >= kLanes ? load(p) : Vec(load_first(p, count));
}

inline Vec broadcast(Real x) { return x - Vec{}; }
inline Vec where(Bits kept, Vec v) { return Vec(Bits(v) & kept); }
inline Vec magnitude(Vec v) { return where(~Bits(broadcast(-0.0)), v); }
inline unsigned set_lanes(Bits lanes) { return live_lanes(where(lanes, broadcast(1))); }
inline bool any(Bits lanes) { return set_lanes(lanes) != 0; }

// Of the lanes of whole numbers.
template <class V>
inline int32_t total(V v) {
  typedef int32_t Four __attribute__((vector_size(16)));
  Four fours[kBytes / sizeof(Four)], sum{};
  memcpy(fours, &v, sizeof fours);
#pragma GCC unroll 4
  for (const Four four : fours) sum += four;
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

template <int kFirst, int... kLane>
inline Vec alternate(Vec a, Vec b, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (kFirst + kLane + kLane % 2 * (kLanes - 1))...);
#else
  return __builtin_shuffle(a, b, Bits{(kFirst + kLane + kLane % 2 * (kLanes - 1))...});
#endif
}

// a[0], b[0], a[2], b[2], ... and a[1], b[1], a[3], b[3], ...
inline Vec evens(Vec a, Vec b) {
  return alternate<0>(a, b, std::make_integer_sequence<int, kLanes>{});
}
inline Vec odds(Vec a, Vec b) {
  return alternate<1>(a, b, std::make_integer_sequence<int, kLanes>{});
}

template <class V>
V evens_twice(V v) {
  return evens(v, v);
}
template <class V>
V odds_twice(V v) {
  return odds(v, v);
}

template <class T>
[[gnu::always_inline]] inline void broadcast_four(const T* p, Vec* v) {
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) v[i] = broadcast(p[i]);
}

// Stores the lanes that have a bit in `lanes` side by side, and returns their end. It may write a
// whole vector.
template <class T, class V>
[[gnu::always_inline]] inline T* append_lanes(T* end, V v, unsigned lanes) {
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) {
    *end = v[lane];
    end += lanes >> lane & 1;
  }
  return end;
}

// v[i] holds lines[lane][first + i] in each lane.
template <class T>
[[gnu::always_inline]] inline void load_transposed(const T* const* lines, int64_t first, Vec* v) {
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) v[lane] = load(lines[lane] + first);
  transpose(v);
}

}  // namespace simd
}  // namespace mmm
