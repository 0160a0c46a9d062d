// A run of entries that a step is about to read, and the stored run that it will want next. Asking
// for that one vector by vector lets memory work while the step does: a step that does more than a
// few instructions per vector would otherwise have too few loads in flight.
#pragma once

#include "step.h"

namespace mmm {

struct Line {
  const Real* data;
  int64_t size;
  const Real* next;  // only ever prefetched

  Line(const Real* data, int64_t size) : Line(data, size, data) {}
  Line(const Real* data, int64_t size, const Real* next) : data(data), size(size), next(next) {}

  Line part(Range range) const { return {data + range.first, range.size, next + range.first}; }

  // Calls visit(position, vector); the last vector is filled up with zeros.
  template <class Visit>
  [[gnu::always_inline]] void for_each_vector(Visit visit) const {
    constexpr int kPerCacheLine = kCacheLine / sizeof(Real);
    const Line line = *this;
    int64_t i = 0;
    for (; i + kPerCacheLine <= line.size; i += kPerCacheLine) {
      prefetch<2>(line.next + i, 1);
#pragma GCC unroll 4
      for (int v = 0; v < kPerCacheLine; v += kLanes) visit(i + v, simd::load(line.data + i + v));
    }
    prefetch<2>(line.next + i, 1);
#pragma GCC unroll 1
    for (; i < line.size; i += kLanes) visit(i, simd::load_up_to(line.data + i, line.size - i));
  }

  // The target has room for whole vectors.
  void copy_to(Real* target) const {
    for_each_vector([=](int64_t i, Vec v) { simd::store(target + i, v); });
  }

  // Packs the non-zeros and their positions times kStep, and returns how many. Needs room for the
  // line rounded up to whole vectors.
  template <int kStep>
  [[gnu::always_inline]] int64_t compress(Real* values, uint16_t* offsets) const {
    simd::Compressor<kStep> compressor;
    int64_t found = 0;
    for_each_vector(
        [&](int64_t, Vec v) { found += compressor.append(v, values + found, offsets + found); });
    return found;
  }
};

}  // namespace mmm
