// AVX-512 F, VL, BW and DQ. simd.h says what each name means.
#pragma once

#ifdef MMM_SIMDE
#include "simd/simde.h"
#else
// GCC 12 warns about the deliberately undefined registers inside its own intrinsics.
#pragma GCC diagnostic push
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif
#include <stdint.h>

namespace mmm::simd {

inline constexpr int kBytes = 64;
inline constexpr int kRegisters = 32;
inline constexpr bool kFused = true;
inline constexpr bool kCountsBits = true;

inline __m512 fma(__m512 a, __m512 b, __m512 c) { return _mm512_fmadd_ps(a, b, c); }
inline __m512d fma(__m512d a, __m512d b, __m512d c) { return _mm512_fmadd_pd(a, b, c); }

inline unsigned live_lanes(__m512 v) { return _mm512_cmp_ps_mask(v, __m512{}, _CMP_NEQ_UQ); }
inline unsigned live_lanes(__m512d v) { return _mm512_cmp_pd_mask(v, __m512d{}, _CMP_NEQ_UQ); }

inline __m512 load_first(const float* p, int count) {
  return _mm512_maskz_loadu_ps((1u << count) - 1, p);
}
inline __m512d load_first(const double* p, int count) {
  return _mm512_maskz_loadu_pd((1u << count) - 1, p);
}

inline __m512 widen(const Float16* p) {
  return _mm512_cvtph_ps(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(p)));
}
inline __m512 widen(const Bfloat16* p) {
  const __m256i bits = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(p));
  return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_cvtepu16_epi32(bits), 16));
}
inline __m512 widen(const int8_t* p) {
  const __m128i bytes = _mm_loadu_si128(reinterpret_cast<const __m128i*>(p));
  return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(bytes));
}
inline void narrow(Float16* p, __m512 v) {
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(p), _mm512_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
}

inline __m512 broadcast_pair(const float* p) {
  return _mm512_castsi512_ps(_mm512_broadcastq_epi64(_mm_loadu_si64(p)));
}
inline __m512d broadcast_pair(const double* p) { return _mm512_broadcast_f64x2(_mm_loadu_pd(p)); }

inline __m512 evens_twice(__m512 v) { return _mm512_moveldup_ps(v); }
inline __m512 odds_twice(__m512 v) { return _mm512_movehdup_ps(v); }

inline void store_past_cache(float* p, __m512 v) { _mm512_stream_ps(p, v); }
inline void store_past_cache(double* p, __m512d v) { _mm512_stream_pd(p, v); }
inline void finish_stores() { _mm_sfence(); }

inline __m512 keep(__m512 v, const uint8_t* bytes) {
  const __m128i kept = _mm_loadu_si128(reinterpret_cast<const __m128i*>(bytes));
  return _mm512_maskz_mov_ps(_mm_test_epi8_mask(kept, kept), v);
}
inline __m512d keep(__m512d v, const uint8_t* bytes) {
  const __m128i kept = _mm_loadu_si64(bytes);
  return _mm512_maskz_mov_pd(_mm_test_epi8_mask(kept, kept), v);
}

typedef uint32_t Words __attribute__((vector_size(kBytes)));

inline float* append_lanes(float* end, __m512 v, unsigned lanes) {
  _mm512_storeu_ps(end, _mm512_mask_compress_ps(v, lanes, v));
  return end + __builtin_popcount(lanes);
}
inline double* append_lanes(double* end, __m512d v, unsigned lanes) {
  _mm512_storeu_pd(end, _mm512_mask_compress_pd(v, lanes, v));
  return end + __builtin_popcount(lanes);
}
inline uint16_t* append_lanes(uint16_t* end, Words v, unsigned lanes) {
  typedef uint16_t Halves __attribute__((vector_size(kBytes / 2)));
  const Words kept = Words(_mm512_mask_compress_ps(__m512(v), lanes, __m512(v)));
  const Halves halves = __builtin_convertvector(kept, Halves);
  __builtin_memcpy(end, &halves, sizeof halves);
  return end + __builtin_popcount(lanes);
}

// One load in place of four, for loops that are short of loads.
[[gnu::always_inline]] inline void broadcast_four(const float* p, __m512* v) {
  const __m512 four = _mm512_broadcast_f32x4(_mm_loadu_ps(p));
  v[0] = _mm512_shuffle_ps(four, four, 0x00);
  v[1] = _mm512_shuffle_ps(four, four, 0x55);
  v[2] = _mm512_shuffle_ps(four, four, 0xAA);
  v[3] = _mm512_shuffle_ps(four, four, 0xFF);
}

// Transposes four registers as a 4 x 4 matrix of 128-bit quarters.
[[gnu::always_inline]] inline void transpose_quarters(__m512& a, __m512& b, __m512& c, __m512& d) {
  const __m512 ab_low = _mm512_shuffle_f32x4(a, b, 0x44),
               ab_high = _mm512_shuffle_f32x4(a, b, 0xEE);
  const __m512 cd_low = _mm512_shuffle_f32x4(c, d, 0x44),
               cd_high = _mm512_shuffle_f32x4(c, d, 0xEE);
  a = _mm512_shuffle_f32x4(ab_low, cd_low, 0x88);
  b = _mm512_shuffle_f32x4(ab_low, cd_low, 0xDD);
  c = _mm512_shuffle_f32x4(ab_high, cd_high, 0x88);
  d = _mm512_shuffle_f32x4(ab_high, cd_high, 0xDD);
}

[[gnu::always_inline]] inline void transpose(__m512* v) {
#pragma GCC unroll 4
  for (int i = 0; i < 16; i += 4) {
    const __m512 low01 = _mm512_unpacklo_ps(v[i], v[i + 1]);
    const __m512 high01 = _mm512_unpackhi_ps(v[i], v[i + 1]);
    const __m512 low23 = _mm512_unpacklo_ps(v[i + 2], v[i + 3]);
    const __m512 high23 = _mm512_unpackhi_ps(v[i + 2], v[i + 3]);
    v[i] = _mm512_shuffle_ps(low01, low23, 0x44);
    v[i + 1] = _mm512_shuffle_ps(low01, low23, 0xEE);
    v[i + 2] = _mm512_shuffle_ps(high01, high23, 0x44);
    v[i + 3] = _mm512_shuffle_ps(high01, high23, 0xEE);
  }
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) transpose_quarters(v[i], v[i + 4], v[i + 8], v[i + 12]);
}

[[gnu::always_inline]] inline void transpose(__m512d* v) {
  __m512 pairs[8];
#pragma GCC unroll 4
  for (int i = 0; i < 8; i += 2) {
    pairs[i] = _mm512_castpd_ps(_mm512_unpacklo_pd(v[i], v[i + 1]));
    pairs[i + 1] = _mm512_castpd_ps(_mm512_unpackhi_pd(v[i], v[i + 1]));
  }
  transpose_quarters(pairs[0], pairs[2], pairs[4], pairs[6]);
  transpose_quarters(pairs[1], pairs[3], pairs[5], pairs[7]);
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i) v[i] = _mm512_castps_pd(pairs[i]);
}

using Pair = __m512i;

inline constexpr int kPairVectors = 1;

inline Pair load_pair(const int16_t* a, const int16_t* b) {
  typedef int32_t Ints __attribute__((vector_size(kBytes)));
  const Ints order =
      Ints{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} * 0x10001 + 0x200000;
  const auto load = [](const int16_t* p) {
    return _mm512_castsi256_si512(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(p)));
  };
  return _mm512_permutex2var_epi16(load(a), __m512i(order), load(b));
}

template <int kBits>
inline Pair shifted(Pair pair) {
  return _mm512_srai_epi16(pair, kBits);
}

#ifdef MMM_SIMDE
inline constexpr bool kMayFuseProducts = false;
#else
inline constexpr bool kMayFuseProducts = true;
#endif

// In assembly, so that the compiler uses VNNI nowhere else.
template <bool kFuse>
inline void add_products(Words* sums, Pair pair, uint32_t factors) {
  if constexpr (kFuse)
    asm("vpdpwssd %2, %1, %0" : "+v"(*sums) : "v"(pair), "v"(_mm512_set1_epi32(factors)));
  else
    *sums += Words(_mm512_madd_epi16(pair, _mm512_set1_epi32(factors)));
}

inline void put_in_order(Words*) {}

}  // namespace mmm::simd
