// Functions of a vector of floats, good to a few units in the last place. NaN stays NaN.
#pragma once

#include "io/activation.h"

namespace mmm::functions {

// The highest power's coefficient comes first.
template <int kCount>
inline Vec polynomial(Vec x, const float (&coefficients)[kCount]) {
  Vec sum = simd::broadcast(coefficients[0]);
#pragma GCC unroll 16
  for (int i = 1; i < kCount; ++i) sum = simd::fma(sum, x, simd::broadcast(coefficients[i]));
  return sum;
}

template <class Function>
inline Vec by_lanes(Vec x, Function function) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = function(x[lane]);
  return x;
}

inline Vec larger(Vec a, Vec b) { return ((a > b) | (a != a)) ? a : b; }
inline Vec smaller(Vec a, Vec b) { return ((a < b) | (a != a)) ? a : b; }

// exp(-|x|)
inline Vec decay(Vec x) { return x != x ? x : exp_of_negative(-simd::magnitude(x)); }

inline Vec exp(Vec x) {
  const Vec root = decay(x * 0.5f);  // since exp(-x) is not normal for the largest x that fit
  return x > Vec{} ? 1 / root / root : root * root;
}

inline Vec sigmoid(Vec x) {
  const Vec e = decay(x);
  return (x < Vec{} ? e : simd::broadcast(1)) / (1 + e);
}

inline Vec tanh(Vec x) {
  static constexpr float kNearZero[] = {0.0182277894, -0.0534653107, 0.133310957, -0.33333318};
  const Vec e = decay(x + x), far = (1 - e) / (1 + e), square = x * x;
  const Vec near = simd::fma(x * square, polynomial(square, kNearZero), x);
  return square < 0.25f ? near : x < Vec{} ? -far : far;
}

// x times the normal distribution, whose tail is exp(-x * x / 2) times a smooth function.
inline Vec gelu(Vec x) {
  static constexpr float kTail[] = {-0.058718308, 0.283133816,   -0.484795409,
                                    0.27599594,   -0.0256703193, 0.202478647,
                                    0.243109353,  0.282380403,   0.282085842};
  const Vec t = 1 / (1 + simd::magnitude(x) * 0.35355339f);
  const Vec tail = 0.5f * t * polynomial(t, kTail) * decay(x * x * 0.5f);
  return x * (x < Vec{} ? tail : 1 - tail);
}

inline Vec gelu_tanh(Vec x) { return x * sigmoid(1.59576912f * (x + 0.044715f * x * x * x)); }

inline float total(Vec v) {
  float sum = 0;
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) sum += v[lane];
  return sum;
}

inline float largest(Vec v) {
  float most = v[0];
#pragma GCC unroll 16
  for (int lane = 1; lane < kLanes; ++lane) most = most > v[lane] || most != most ? most : v[lane];
  return most;
}

// v, with `rest` in the lanes from `count` on.
inline Vec first_lanes(Vec v, int64_t count, float rest) {
  Bits lane;
  for (int i = 0; i < kLanes; ++i) lane[i] = i;
  return lane < int32_t(min(count, kLanes)) ? v : simd::broadcast(rest);
}

}  // namespace mmm::functions
