// The sum or the largest along the middle axis of a contiguous (outer, count, inner), times a
// factor. It is one task.
#pragma once

#include "decode/entries.h"
#include "decode/functions.h"
#include "step.h"

namespace mmm::reduce {

struct Reduce {
  int64_t outer, count, inner;
  const float* a;
  float* out;
  double factor;
  MMM_FIELDS(Reduce, outer, count, inner, a, out, factor)
};

struct Sum {
  static constexpr float kNone = 0;
  static Vec join(Vec a, Vec b) { return a + b; }
  static float across(Vec v) { return functions::total(v); }
};

struct Largest {
  static constexpr float kNone = -__builtin_inff();
  static Vec join(Vec a, Vec b) { return functions::larger(a, b); }
  static float across(Vec v) { return functions::largest(v); }
};

template <class Way>
float of_row(const float* a, int64_t count) {
  Vec even = simd::broadcast(Way::kNone), odd = even;
  int64_t i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
    even = Way::join(even, simd::load(a + i));
    odd = Way::join(odd, simd::load(a + i + kLanes));
  }
  for (; i < count; i += kLanes)
    even = Way::join(
        even, functions::first_lanes(widen_up_to<Full>(a + i, count - i), count - i, Way::kNone));
  return Way::across(Way::join(even, odd));
}

template <class Way>
void run(const Reduce& given, int64_t, Scratch) {
  const auto [outer, count, inner, all, results, wide_factor] = given;
  const float factor = wide_factor;
  for (int64_t o = 0; o < outer; ++o) {
    const float* const a = all + o * count * inner;
    float* const out = results + o * inner;
    if (inner == 1) {
      *out = factor * of_row<Way>(a, count);
      continue;
    }
    for (int64_t i = 0; i < inner; i += kLanes) {
      Vec v = widen_up_to<Full>(a + i, inner - i);
      for (int64_t c = 1; c < count; ++c)
        v = Way::join(v, widen_up_to<Full>(a + c * inner + i, inner - i));
      narrow_up_to<Full>(out + i, inner - i, factor * v);
    }
  }
}

inline int64_t tasks(const Reduce&) { return 1; }
inline int64_t scratch_bytes(const Reduce&) { return 0; }

inline const Register<tasks, run<Sum>, scratch_bytes> kSum("sum");
inline const Register<tasks, run<Largest>, scratch_bytes> kLargest("largest");

}  // namespace mmm::reduce
