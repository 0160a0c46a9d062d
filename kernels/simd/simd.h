// The vector vocabulary. Arithmetic and comparison come from the compiler's vector types; one
// header per instruction set adds, for float and double:
//
//   kBytes, kRegisters, kFused  vector size, register count, whether fma rounds once
//   fma(a, b, c)                a * b + c
//   live_lanes(v)               one bit per lane that is not zero; NaN is live
//   load_first(p, count)        count lanes, then zeros; reads nothing past them
//   store_past_cache(p, v)      an aligned store that skips the cache; finish_stores() orders it
//   keep(v, bytes)              v, zeroed in the lanes whose byte is 0
//   transpose(v)                of kLanes vectors, in place
//   Compressor<kStep>::append   writes v's live lanes and their positions times kStep, counted
//                               from the first call, and returns how many. May write kLanes of
//                               each.
#pragma once

#include <string.h>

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

inline void store(Real* p, Vec v) {
  typedef Real Unaligned __attribute__((vector_size(kBytes), aligned(sizeof(Real))));
  *reinterpret_cast<Unaligned*>(p) = v;
}

inline Vec load_up_to(const Real* p, int64_t count) {
  return count >= kLanes ? load(p) : Vec(load_first(p, count));
}

inline Vec broadcast(Real x) { return x - Vec{}; }
inline Vec where(Bits kept, Vec v) { return Vec(Bits(v) & kept); }
inline Vec magnitude(Vec v) { return where(~Bits(broadcast(-0.0)), v); }
inline bool any(Bits lanes) { return live_lanes(where(lanes, broadcast(1))) != 0; }

inline Real sum(Vec v) {
  Real total = 0;
  for (int lane = 0; lane < kLanes; ++lane) total += v[lane];
  return total;
}

}  // namespace simd
}  // namespace mmm
