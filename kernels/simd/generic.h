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

template <class T>
inline auto load_first(const T* p, int count) {
  typedef T Lanes __attribute__((vector_size(kBytes)));
  Lanes v{};
  memcpy(&v, p, count * sizeof(T));
  return v;
}

template <class V>
inline V keep(V v, const uint8_t* bytes) {
  using Mask = decltype(v != v);
  Mask kept{};
  for (unsigned lane = 0; lane < sizeof v / sizeof v[0]; ++lane) kept[lane] = bytes[lane];
  return V(Mask(v) & (kept != 0));
}

template <int kStep>
class Compressor {
 public:
  template <class V, class T>
  int append(V v, T* values, uint16_t* offsets) {
    const unsigned live = live_lanes(v);
    int count = 0;
#pragma GCC unroll 4
    for (unsigned lane = 0; lane < sizeof v / sizeof(T); ++lane, next_ += kStep) {
      values[count] = v[lane];
      offsets[count] = next_;
      count += live >> lane & 1;
    }
    return count;
  }

 private:
  unsigned next_ = 0;
};

}  // namespace mmm::simd
