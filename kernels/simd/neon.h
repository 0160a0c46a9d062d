// The generic back end on aarch64: NEON.
#pragma once

#include <arm_neon.h>

namespace mmm::simd {

inline constexpr int kRegisters = 32;
inline constexpr bool kFused = true;
inline constexpr bool kCountsBits = false;

inline float32x4_t fma(float32x4_t a, float32x4_t b, float32x4_t c) { return vfmaq_f32(c, a, b); }
inline float64x2_t fma(float64x2_t a, float64x2_t b, float64x2_t c) { return vfmaq_f64(c, a, b); }

inline unsigned live_lanes(float32x4_t v) {
  return vaddvq_u32(vbicq_u32(uint32x4_t{1, 2, 4, 8}, vceqzq_f32(v)));
}
inline unsigned live_lanes(float64x2_t v) {
  return vaddvq_u64(vbicq_u64(uint64x2_t{1, 2}, vceqzq_f64(v)));
}

inline float32x4_t widen(const Float16* p) {
  return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(&p->bits)));
}
inline float32x4_t widen(const Bfloat16* p) {
  return vreinterpretq_f32_u32(vshll_n_u16(vld1_u16(&p->bits), 16));
}
inline float32x4_t widen(const int8_t* p) {
  uint32_t four;
  __builtin_memcpy(&four, p, sizeof four);
  return vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(vcreate_s8(four)))));
}
inline void narrow(Float16* p, float32x4_t v) {
  vst1_u16(&p->bits, vreinterpret_u16_f16(vcvt_f16_f32(v)));
}

// ARM cores notice whole-line writes by themselves.
inline void store_past_cache(float* p, float32x4_t v) { vst1q_f32(p, v); }
inline void store_past_cache(double* p, float64x2_t v) { vst1q_f64(p, v); }
inline void finish_stores() {}

// To GCC, these are other types than float32x4_t and float64x2_t.
typedef float Floats __attribute__((vector_size(16)));
typedef double Doubles __attribute__((vector_size(16)));

inline void transpose(Floats* v) {
  const float32x4_t low02 = vzip1q_f32(v[0], v[2]), high02 = vzip2q_f32(v[0], v[2]);
  const float32x4_t low13 = vzip1q_f32(v[1], v[3]), high13 = vzip2q_f32(v[1], v[3]);
  v[0] = vzip1q_f32(low02, low13);
  v[1] = vzip2q_f32(low02, low13);
  v[2] = vzip1q_f32(high02, high13);
  v[3] = vzip2q_f32(high02, high13);
}
inline void transpose(Doubles* v) {
  const float64x2_t low = vzip1q_f64(v[0], v[1]);
  v[1] = vzip2q_f64(v[0], v[1]);
  v[0] = low;
}

typedef uint32_t Words __attribute__((vector_size(16)));

// The rows stay apart, since a widening multiply-add needs no shuffle. NEON's dot products take
// only 8-bit factors.
struct Pair {
  int16x8_t a, b;
};

inline Pair load_pair(const int16_t* a, const int16_t* b) { return {vld1q_s16(a), vld1q_s16(b)}; }

template <int kBits>
inline Pair shifted(Pair pair) {
  return {vshrq_n_s16(pair.a, kBits), vshrq_n_s16(pair.b, kBits)};
}

template <bool>
inline void add_products(Words* sums, Pair pair, uint32_t factors) {
  const int16x4_t both = vreinterpret_s16_u32(vdup_n_u32(factors));
  const int32x4_t first = vmlal_lane_s16(int32x4_t(sums[0]), vget_low_s16(pair.a), both, 0);
  const int32x4_t second = vmlal_high_lane_s16(int32x4_t(sums[1]), pair.a, both, 0);
  sums[0] = Words(vmlal_lane_s16(first, vget_low_s16(pair.b), both, 1));
  sums[1] = Words(vmlal_high_lane_s16(second, pair.b, both, 1));
}

}  // namespace mmm::simd
