// 128-bit vectors: what SSE2 and NEON share. simd.h says what each name means.
#pragma once

#include <stdint.h>
#include <string.h>

#ifdef __aarch64__
#include "simd/neon.h"
#else
#include "simd/sse2.h"
#endif

namespace mmm::simd {

inline constexpr int kBytes = 16;
inline constexpr int kPairVectors = 2;
inline constexpr bool kMayFuseProducts = false;

inline void put_in_order(Words*) {}

template <class T>
inline auto load_first(const T* p, int count) {
  typedef T Lanes __attribute__((vector_size(kBytes)));
  if constexpr (sizeof(T) == 8)
    return Lanes{count > 0 ? p[0] : 0, count > 1 ? p[1] : 0};
  else
    return Lanes{count > 0 ? p[0] : 0, count > 1 ? p[1] : 0, count > 2 ? p[2] : 0,
                 count > 3 ? p[3] : 0};
}

template <class T>
inline auto broadcast_pair(const T* p) {
  typedef T Lanes __attribute__((vector_size(kBytes)));
  typedef uint64_t Halves __attribute__((vector_size(kBytes)));
  uint64_t first, second;
  memcpy(&first, p, sizeof first);
  memcpy(&second, p + (sizeof(T) == sizeof first), sizeof second);
  return Lanes(Halves{first, second});
}

template <class V>
inline V keep(V v, const uint8_t* bytes) {
  using Mask = decltype(v != v);
  Mask kept{};
  for (unsigned lane = 0; lane < sizeof v / sizeof v[0]; ++lane) kept[lane] = bytes[lane];
  return V(Mask(v) & (kept != 0));
}

}  // namespace mmm::simd
