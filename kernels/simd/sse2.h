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

inline void store_past_cache(float* p, __m128 v) { _mm_stream_ps(p, v); }
inline void store_past_cache(double* p, __m128d v) { _mm_stream_pd(p, v); }
inline void finish_stores() { _mm_sfence(); }

inline void transpose(__m128* v) { _MM_TRANSPOSE4_PS(v[0], v[1], v[2], v[3]); }
inline void transpose(__m128d* v) {
  const __m128d low = _mm_unpacklo_pd(v[0], v[1]);
  v[1] = _mm_unpackhi_pd(v[0], v[1]);
  v[0] = low;
}

}  // namespace mmm::simd
