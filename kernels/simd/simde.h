// AVX-512's intrinsics from SIMDe, so that avx512.h can be tested on a CPU that has only AVX2.
#pragma once

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

// Those that SIMDe 0.7 lacks, lane by lane as Intel's guide defines them.
namespace mmm::simde {

template <class Result, class Lane>
Result by_lane(Lane lane) {
  Result result{};
  for (unsigned i = 0; i < sizeof result / sizeof result[0]; ++i) result[i] = lane(i);
  return result;
}

template <class V, class T>
V masked_load(unsigned mask, const T* p) {
  return by_lane<V>([=](int i) { return mask >> i & 1 ? p[i] : 0; });
}

inline __m512 duplicate(__m512 v, int odd) {
  return by_lane<__m512>([=](int i) { return v[i / 2 * 2 + odd]; });
}

inline __m512 shuffle_quarters(__m512 a, __m512 b, int order) {
  return by_lane<__m512>(
      [=](int i) { return (i < 8 ? a : b)[(order >> i / 4 * 2 & 3) * 4 + i % 4]; });
}

typedef int32_t Ints __attribute__((vector_size(64)));
typedef uint16_t Shorts __attribute__((vector_size(32)));
typedef int8_t Bytes __attribute__((vector_size(16)));

inline __m512 from_halves(__m256i v) {
  return by_lane<__m512>([=](int i) { return _cvtsh_ss(Shorts(v)[i]); });
}

inline __m256i to_halves(__m512 v) {
  return __m256i(by_lane<Shorts>([=](int i) { return _cvtss_sh(v[i], 0); }));
}

template <class V>
V compress(V others, unsigned mask, V v) {
  for (int i = 0, size = 0; mask >> i; ++i)
    if (mask >> i & 1) others[size++] = v[i];
  return others;
}

template <class V>
void aligned_store(void* p, V v) {
  if (reinterpret_cast<uintptr_t>(p) % sizeof v) __builtin_trap();
  __builtin_memcpy(p, &v, sizeof v);
}

}  // namespace mmm::simde

#undef _mm512_maskz_loadu_ps
#define _mm512_maskz_loadu_ps mmm::simde::masked_load<__m512>
#undef _mm512_maskz_loadu_pd
#define _mm512_maskz_loadu_pd mmm::simde::masked_load<__m512d>
#undef _mm512_mask_compress_ps
#define _mm512_mask_compress_ps mmm::simde::compress<__m512>
#undef _mm512_mask_compress_pd
#define _mm512_mask_compress_pd mmm::simde::compress<__m512d>
#undef _mm512_moveldup_ps
#define _mm512_moveldup_ps(v) mmm::simde::duplicate(v, 0)
#undef _mm512_movehdup_ps
#define _mm512_movehdup_ps(v) mmm::simde::duplicate(v, 1)
#undef _mm512_shuffle_f32x4
#define _mm512_shuffle_f32x4 mmm::simde::shuffle_quarters
#undef _mm512_stream_ps
#define _mm512_stream_ps mmm::simde::aligned_store
#undef _mm512_stream_pd
#define _mm512_stream_pd mmm::simde::aligned_store
#undef _mm_test_epi8_mask
#define _mm_test_epi8_mask(a, b) (~_mm_movemask_epi8(_mm_cmpeq_epi8((a) & (b), __m128i{})) & 0xFFFF)
#undef _mm512_cvtph_ps
#define _mm512_cvtph_ps mmm::simde::from_halves
#undef _mm512_cvtps_ph
#define _mm512_cvtps_ph(v, rounding) mmm::simde::to_halves(v)
#undef _mm512_cvtepu16_epi32
#define _mm512_cvtepu16_epi32(v) \
  __m512i(__builtin_convertvector(mmm::simde::Shorts(v), mmm::simde::Ints))
#undef _mm512_cvtepi8_epi32
#define _mm512_cvtepi8_epi32(v) \
  __m512i(__builtin_convertvector(mmm::simde::Bytes(v), mmm::simde::Ints))
#undef _mm512_cvtepi32_ps
#define _mm512_cvtepi32_ps(v) __builtin_convertvector(mmm::simde::Ints(v), __m512)
#undef _mm512_madd_epi16  // its alias takes the wrong arguments
#define _mm512_madd_epi16 simde_mm512_madd_epi16
