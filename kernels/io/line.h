// A run of entries that a step is about to read, and the stored run that it will want next. Asking
// for that one vector by vector lets memory work while the step does: a step that does more than a
// few instructions per vector would otherwise have too few loads in flight.
#pragma once

#include "io/bits.h"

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

  // Lists the positions of the non-zeros, and returns how many.
  [[gnu::noinline]] int64_t find_live(uint16_t* positions) const {
    const Line line = *this;
    return list_bits(size, positions, [line](int64_t first) __attribute__((always_inline)) {
      return line.word_at<kLanes>(first, [](Vec v) { return simd::live_lanes(v); });
    });
  }

  // The same for the vectors that hold a non-zero.
  [[gnu::noinline]] int64_t find_live_vectors(uint16_t* positions) const {
    const Line line = *this;
    return list_bits(
        ceil_div(size, kLanes), positions, [line](int64_t first) __attribute__((always_inline)) {
          return line.word_at<1>(first * kLanes, [](Vec v) { return simd::live_lanes(v) != 0; });
        });
  }

  // Packs the non-zeros and their positions, and returns how many.
  int64_t compress(Real* values, uint16_t* positions) const {
    const Real* const entries = data;
    const int64_t count = find_live(positions);
#pragma GCC unroll 1
    for (int64_t e = 0; e < count; ++e) values[e] = entries[positions[e]];
    return count;
  }

 private:
  // A word of kBits per vector, from the entry `first` on.
  template <int kBits, class Test>
  [[gnu::always_inline]] uint64_t word_at(int64_t first, Test test) const {
    constexpr int kEntries = kWordBits / kBits * kLanes;
    uint64_t word = 0;
    if (first + kEntries > size) {
      part({first, size - first}).for_each_vector([&](uint64_t i, Vec v) {
        word |= uint64_t{test(v)} << i / kLanes * kBits;
      });
      return word;
    }
    // Four cache lines at a time: unrolled further, the compiler bunches the prefetches and spills.
    constexpr int kRun = min(kEntries, 4 * kCacheLine / sizeof(Real));
#pragma GCC unroll 1
    for (int run = 0; run < kEntries; run += kRun) {
      prefetch<2>(next + first + run, kRun * sizeof(Real));
      uint64_t bits = 0;
#pragma GCC unroll 16
      for (int i = kRun - kLanes; i >= 0; i -= kLanes)
        bits = (bits << kBits) + test(simd::load(data + first + run + i));
      word |= bits << run / kLanes * kBits;
    }
    return word;
  }
};

}  // namespace mmm
