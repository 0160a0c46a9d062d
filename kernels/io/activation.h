// The activations. Each leaves a zero as it is.
#pragma once

#include "io/line.h"

namespace mmm {

inline float erf(float x) { return __builtin_erff(x); }
inline double erf(double x) { return __builtin_erf(x); }
inline float tanh(float x) { return __builtin_tanhf(x); }
inline double tanh(double x) { return __builtin_tanh(x); }

inline Vec relu(Vec v) { return simd::where(~(v <= Vec{}), v); }

// For x <= 0, as 2^n times the series of the rest. It is 0 where it would not be normal.
inline Vec exp_of_negative(Vec x) {
  constexpr bool kFloat = sizeof(Real) == 4;
  constexpr int kFractionBits = kFloat ? 23 : 52, kBias = kFloat ? 127 : 1023;
  constexpr int kTerms = kFloat ? 7 : 13;
  constexpr Real kLog2e = 1.44269504088896340736, kLeast = (1.5 - kBias) / kLog2e;
  constexpr Real kLn2High = 0.693145751953125, kLn2Low = 1.42860682030941723212e-6;
  constexpr Real kRounder = 1.5 * (int64_t{1} << kFractionBits) + kBias;
  const Bits normal = x >= kLeast;
  x = simd::where(normal, x);
  const Vec shifted = x * kLog2e + kRounder, n = shifted - kRounder;
  const Vec rest = x - n * kLn2High - n * kLn2Low, one = simd::broadcast(1);
  Vec sum = one;
#pragma GCC unroll 13
  for (int term = kTerms; term > 0; --term) sum = simd::fma(sum, rest * (Real{1} / term), one);
  return simd::where(normal, sum * Vec((Bits(shifted) & (2 * kBias + 1)) << kFractionBits));
}

inline Vec silu(Vec x) {
  const Vec e = exp_of_negative(-simd::magnitude(x));
  return (x < Vec{} ? simd::where(e != Vec{}, x) * e : x) / (1 + e);
}

inline Real gelu(Real x, bool exact) {
  constexpr Real kRootHalf = 0.70710678118654752440, kRootTwoOverPi = 0.79788456080286535588;
  const Real gate =
      exact ? erf(x * kRootHalf) : tanh(kRootTwoOverPi * (x + Real(0.044715) * x * x * x));
  return Real(0.5) * x * (1 + gate);
}

// The line has room for whole vectors.
inline void activate(int64_t activation, Real* line, int64_t count) {
  const auto apply = [=](auto function) {
    for (int64_t i = 0; i < count; i += kLanes)
      simd::store(line + i, function(simd::load(line + i)));
  };
  if (activation == MMM_RELU) return apply([](Vec v) { return relu(v); });
  if (activation == MMM_RELU2) return apply([](Vec v) { return relu(v) * relu(v); });
  if (activation == MMM_SILU) return apply([](Vec v) { return silu(v); });
  for (int64_t i = 0; i < count; ++i)
    if (line[i] != 0) line[i] = gelu(line[i], activation == MMM_GELU);
}

}  // namespace mmm
