// The generic back end on x86-64: SSE2, which has no fused multiply-add.
#pragma once

#include <emmintrin.h>

namespace mmm::simd {

inline constexpr int kRegisters = 16;
inline constexpr bool kFused = false;
inline constexpr bool kCountsBits = false;

inline __m128 fma(__m128 a, __m128 b, __m128 c) { return a * b + c; }
inline __m128d fma(__m128d a, __m128d b, __m128d c) { return a * b + c; }

inline unsigned live_lanes(__m128 v) { return _mm_movemask_ps(_mm_cmpneq_ps(v, __m128{})); }
inline unsigned live_lanes(__m128d v) { return _mm_movemask_pd(_mm_cmpneq_pd(v, __m128d{})); }

typedef int32_t Ints __attribute__((vector_size(16)));

inline __m128 widen(const Bfloat16* p) {
  return __m128(_mm_unpacklo_epi16(__m128i{}, _mm_loadu_si64(p)));
}

inline __m128 widen(const int8_t* p) {
  int32_t four;
  __builtin_memcpy(&four, p, sizeof four);
  const __m128i pairs = _mm_unpacklo_epi8(__m128i{}, _mm_cvtsi32_si128(four));
  return _mm_cvtepi32_ps(_mm_srai_epi32(_mm_unpacklo_epi16(__m128i{}, pairs), 24));
}

// A float's exponent is biased by 112 more than a float16's, and its fraction has 13 more bits.
inline constexpr int kRebias = 112 << 23, kMoreBits = 13;

inline __m128 widen(const Float16* p) {
  const Ints bits = Ints(_mm_unpacklo_epi16(_mm_loadu_si64(p), __m128i{})), size = bits & 0x7FFF;
  const Ints normal = (size << kMoreBits) + kRebias + ((size >= 0x7C00) & kRebias);
  const Ints subnormal = Ints(_mm_cvtepi32_ps(__m128i(size)) * 0x1p-24f);
  return __m128((size < 0x400 ? subnormal : normal) |
                Ints(_mm_slli_epi32(__m128i(bits ^ size), 16)));
}

inline void narrow(Float16* p, __m128 v) {
  constexpr int kLeastNormal = 113 << 23, kTooLarge = 143 << 23, kInfinity = 255 << 23;
  const Ints all = Ints(v) & 0x7FFFFFFF, size = all < kTooLarge ? all : kTooLarge;
  const Ints normal = (size - kRebias + 0xFFF + (size >> kMoreBits & 1)) >> kMoreBits;
  const Ints subnormal = Ints(_mm_cvtps_epi32(__m128(size) * 0x1p24f));
  const Ints bits = all > kInfinity ? 0x7E00 : size < kLeastNormal ? subnormal : normal;
  const __m128i with_sign = __m128i(bits | (Ints(v) >> 16 & -0x8000));
  _mm_storeu_si64(p, _mm_packs_epi32(with_sign, with_sign));
}

inline void store_past_cache(float* p, __m128 v) { _mm_stream_ps(p, v); }
inline void store_past_cache(double* p, __m128d v) { _mm_stream_pd(p, v); }
inline void finish_stores() { _mm_sfence(); }

inline void transpose(__m128* v) { _MM_TRANSPOSE4_PS(v[0], v[1], v[2], v[3]); }
inline void transpose(__m128d* v) {
  const __m128d low = _mm_unpacklo_pd(v[0], v[1]);
  v[1] = _mm_unpackhi_pd(v[0], v[1]);
  v[0] = low;
}

typedef uint32_t Words __attribute__((vector_size(16)));

struct Pair {
  __m128i first, second;
};

inline Pair load_pair(const int16_t* a, const int16_t* b) {
  const __m128i x = _mm_loadu_si128(reinterpret_cast<const __m128i*>(a));
  const __m128i y = _mm_loadu_si128(reinterpret_cast<const __m128i*>(b));
  return {_mm_unpacklo_epi16(x, y), _mm_unpackhi_epi16(x, y)};
}

template <int kBits>
inline Pair shifted(Pair pair) {
  return {_mm_srai_epi16(pair.first, kBits), _mm_srai_epi16(pair.second, kBits)};
}

template <bool>
inline void add_products(Words* sums, Pair pair, uint32_t factors) {
  sums[0] += Words(_mm_madd_epi16(pair.first, _mm_set1_epi32(factors)));
  sums[1] += Words(_mm_madd_epi16(pair.second, _mm_set1_epi32(factors)));
}

}  // namespace mmm::simd
