// AVX2 with FMA and F16C. simd.h says what each name means.
#pragma once

#include <immintrin.h>
#include <stdint.h>
#include <string.h>

namespace mmm::simd {

inline constexpr int kBytes = 32;
inline constexpr int kRegisters = 16;
inline constexpr bool kFused = true;
inline constexpr bool kCountsBits = true;

inline __m256 fma(__m256 a, __m256 b, __m256 c) { return _mm256_fmadd_ps(a, b, c); }
inline __m256d fma(__m256d a, __m256d b, __m256d c) { return _mm256_fmadd_pd(a, b, c); }

inline unsigned live_lanes(__m256 v) {
  return _mm256_movemask_ps(_mm256_cmp_ps(v, __m256{}, _CMP_NEQ_UQ));
}
inline unsigned live_lanes(__m256d v) {
  return _mm256_movemask_pd(_mm256_cmp_pd(v, __m256d{}, _CMP_NEQ_UQ));
}

// Emulators, and by its manual AMD, may fault on the lanes that a masked load leaves off. So it
// serves only where those lie in the same page.
template <class T>
inline auto load_first(const T* p, int count) {
  typedef T Lanes __attribute__((vector_size(kBytes)));
  static constexpr int32_t kMasks[16] = {-1, -1, -1, -1, -1, -1, -1, -1};
  if (__builtin_expect(reinterpret_cast<uintptr_t>(p) % 4096 > 4096 - kBytes || count < 1, false)) {
    Lanes v{};
    for (int lane = 0; lane < count; ++lane) v[lane] = p[lane];
    return v;
  }
  const auto* const mask = reinterpret_cast<const __m256i*>(kMasks + 8 - count * sizeof(T) / 4);
  return Lanes(_mm256_maskload_ps(reinterpret_cast<const float*>(p), _mm256_loadu_si256(mask)));
}

inline __m256 widen(const Float16* p) {
  return _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(p)));
}
inline __m256 widen(const Bfloat16* p) {
  // One shuffle, where extending and shifting would be two operations. A byte of 0x80 gives zero.
  const __m256i order = _mm256_setr_epi32(0x01008080, 0x03028080, 0x05048080, 0x07068080,
                                          0x09088080, 0x0B0A8080, 0x0D0C8080, 0x0F0E8080);
  const __m128i bits = _mm_loadu_si128(reinterpret_cast<const __m128i*>(p));
  return _mm256_castsi256_ps(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(bits), order));
}
inline __m256 widen(const int8_t* p) {
  return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadu_si64(p)));
}
inline void narrow(Float16* p, __m256 v) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(p), _mm256_cvtps_ph(v, _MM_FROUND_TO_NEAREST_INT));
}

inline __m256 broadcast_pair(const float* p) {
  return _mm256_castsi256_ps(_mm256_broadcastq_epi64(_mm_loadu_si64(p)));
}
inline __m256d broadcast_pair(const double* p) {
  return _mm256_broadcast_pd(reinterpret_cast<const __m128d*>(p));
}

inline void store_past_cache(float* p, __m256 v) { _mm256_stream_ps(p, v); }
inline void store_past_cache(double* p, __m256d v) { _mm256_stream_pd(p, v); }
inline void finish_stores() { _mm_sfence(); }

inline __m256 keep(__m256 v, const uint8_t* bytes) {
  const __m256i kept = _mm256_cvtepu8_epi32(_mm_loadu_si64(bytes));
  return _mm256_and_ps(v, _mm256_castsi256_ps(_mm256_cmpgt_epi32(kept, __m256i{})));
}
inline __m256d keep(__m256d v, const uint8_t* bytes) {
  int32_t four;
  memcpy(&four, bytes, sizeof four);
  const __m256i kept = _mm256_cvtepu8_epi64(_mm_cvtsi32_si128(four));
  return _mm256_and_pd(v, _mm256_castsi256_pd(_mm256_cmpgt_epi64(kept, __m256i{})));
}

// For each set of kCount lanes, the 32-bit parts of those in it.
template <int kCount>
struct Orders {
  uint8_t parts[1 << kCount][8] = {};

  constexpr Orders() {
    for (int lanes = 0; lanes < 1 << kCount; ++lanes)
      for (int part = 0, size = 0; part < 8; ++part)
        if (lanes >> part * kCount / 8 & 1) parts[lanes][size++] = part;
  }
};

template <int kCount, class T>
inline T* append_parts(T* end, __m256 v, unsigned lanes) {
  static constexpr Orders<kCount> kOrders;
  const __m256i order = _mm256_cvtepu8_epi32(_mm_loadu_si64(kOrders.parts[lanes]));
  _mm256_storeu_ps(reinterpret_cast<float*>(end), _mm256_permutevar8x32_ps(v, order));
  return end + __builtin_popcount(lanes);
}

inline float* append_lanes(float* end, __m256 v, unsigned lanes) {
  return append_parts<8>(end, v, lanes);
}
inline double* append_lanes(double* end, __m256d v, unsigned lanes) {
  return append_parts<4>(end, _mm256_castpd_ps(v), lanes);
}

// From memory these two need no arithmetic unit, unlike the shuffle that a compiler would pick.
inline __m256 evens_twice(__m256 v) { return _mm256_moveldup_ps(v); }
inline __m256 odds_twice(__m256 v) { return _mm256_movehdup_ps(v); }

// One load in place of four, for loops that are short of loads.
[[gnu::always_inline]] inline void broadcast_four(const float* p, __m256* v) {
  const __m256 four = _mm256_broadcast_ps(reinterpret_cast<const __m128*>(p));
  v[0] = _mm256_permute_ps(four, 0x00);
  v[1] = _mm256_permute_ps(four, 0x55);
  v[2] = _mm256_permute_ps(four, 0xAA);
  v[3] = _mm256_permute_ps(four, 0xFF);
}

// Transposes each 128-bit half of four registers, as a 4 x 4 matrix.
[[gnu::always_inline]] inline void transpose_halves(const __m256* v, __m256* target) {
  const __m256 low01 = _mm256_unpacklo_ps(v[0], v[1]), high01 = _mm256_unpackhi_ps(v[0], v[1]);
  const __m256 low23 = _mm256_unpacklo_ps(v[2], v[3]), high23 = _mm256_unpackhi_ps(v[2], v[3]);
  target[0] = _mm256_shuffle_ps(low01, low23, 0x44);
  target[1] = _mm256_shuffle_ps(low01, low23, 0xEE);
  target[2] = _mm256_shuffle_ps(high01, high23, 0x44);
  target[3] = _mm256_shuffle_ps(high01, high23, 0xEE);
}

[[gnu::always_inline]] inline void transpose(__m256* v) {
  __m256 fours[8];
  transpose_halves(v, fours);
  transpose_halves(v + 4, fours + 4);
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) {
    v[i] = _mm256_insertf128_ps(fours[i], _mm256_castps256_ps128(fours[i + 4]), 1);
    v[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
  }
}

// Loading by halves saves the shuffles that cross them.
[[gnu::always_inline]] inline void load_transposed(const float* const* lines, int64_t first,
                                                   __m256* v) {
#pragma GCC unroll 2
  for (int half = 0; half < 8; half += 4) {
    __m256 r[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i)
      r[i] = _mm256_loadu2_m128(lines[i + 4] + first + half, lines[i] + first + half);
    transpose_halves(r, v + half);
  }
}

[[gnu::always_inline]] inline void transpose(__m256d* v) {
  const __m256d low01 = _mm256_unpacklo_pd(v[0], v[1]), high01 = _mm256_unpackhi_pd(v[0], v[1]);
  const __m256d low23 = _mm256_unpacklo_pd(v[2], v[3]), high23 = _mm256_unpackhi_pd(v[2], v[3]);
  v[0] = _mm256_permute2f128_pd(low01, low23, 0x20);
  v[1] = _mm256_permute2f128_pd(high01, high23, 0x20);
  v[2] = _mm256_permute2f128_pd(low01, low23, 0x31);
  v[3] = _mm256_permute2f128_pd(high01, high23, 0x31);
}

typedef uint32_t Words __attribute__((vector_size(kBytes)));

struct Pair {
  __m256i first, second;
};

inline constexpr int kPairVectors = 2;

// A toolchain without this header has an assembler that does not know AVX-VNNI.
#if __has_include(<avxvnniintrin.h>)
inline constexpr bool kMayFuseProducts = true;
#else
inline constexpr bool kMayFuseProducts = false;
#endif

inline Pair load_pair(const int16_t* a, const int16_t* b) {
  __m256i x = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(a));
  __m256i y = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(b));
  asm("" : "+x"(x), "+x"(y));  // or GCC reads them twice, by way of the stack
  return {_mm256_unpacklo_epi16(x, y), _mm256_unpackhi_epi16(x, y)};
}

template <int kBits>
inline Pair shifted(Pair pair) {
  return {_mm256_srai_epi16(pair.first, kBits), _mm256_srai_epi16(pair.second, kBits)};
}

template <bool kFuse>
inline void add_products(Words* sums, Pair pair, uint32_t factors) {
  const __m256i both = _mm256_set1_epi32(factors);
  if constexpr (kFuse) {
    asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums[0]) : "x"(pair.first), "x"(both));
    asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums[1]) : "x"(pair.second), "x"(both));
  } else {
    sums[0] += Words(_mm256_madd_epi16(pair.first, both));
    sums[1] += Words(_mm256_madd_epi16(pair.second, both));
    asm("" : "+x"(sums[0]), "+x"(sums[1]));  // or GCC multiplies ahead, and runs out of registers
  }
}

inline void put_in_order(Words* sums) {
  const __m256i first = __m256i(sums[0]), second = __m256i(sums[1]);
  sums[0] = Words(_mm256_permute2x128_si256(first, second, 0x20));
  sums[1] = Words(_mm256_permute2x128_si256(first, second, 0x31));
}

}  // namespace mmm::simd
