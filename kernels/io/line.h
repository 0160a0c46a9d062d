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

  // Packs the non-zeros, and their positions times kStep, and returns how many. Both have room for
  // the whole line, and `positions` for kListSlack more. `values` may start earlier in the line's
  // own buffer.
  template <int kStep = 1>
  int64_t compress(Real* values, uint16_t* positions) const {
    if constexpr (kCompressesVectors) return compress_vectors<kStep>(values, positions);
    const Real* const entries = data;
    const int64_t count = find_live(positions);
#pragma GCC unroll 1
    for (int64_t e = 0; e < count; ++e) values[e] = entries[positions[e]];
    if constexpr (kStep > 1) {
#pragma GCC unroll 1
      for (int64_t e = 0; e < count; ++e) positions[e] *= kStep;
    }
    return count;
  }

 private:
  // With no loop over the non-zeros, whose end would be mispredicted. The next run is loaded before
  // this one is stored, for the reason that io/bits.h gives.
  template <int kStep>
  int64_t compress_vectors(Real* values, uint16_t* positions) const {
    constexpr int kVectors = 8, kRun = kVectors * kLanes;
    const Line line = *this;
    int64_t count = 0, i = 0;
    simd::Words places{};
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) places[lane] = lane * kStep;
    const auto append = [&](Vec v) __attribute__((always_inline)) {
      const unsigned live = simd::live_lanes(v);
      simd::append_lanes(values + count, v, live);
      simd::append_lanes(positions + count, places, live);
      count += __builtin_popcount(live);
      places += uint32_t{kLanes * kStep};
    };
    if (line.size >= kRun) {
      Vec run[kVectors], upcoming[kVectors];
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) run[v] = simd::load(line.data + v * kLanes);
      for (; i + kRun <= line.size; i += kRun) {
        prefetch<2>(line.next + i, kRun * sizeof(Real));
        const Real* const ahead = line.data + min(i + kRun, line.size - kRun);
#pragma GCC unroll 8
        for (int v = 0; v < kVectors; ++v) upcoming[v] = simd::load(ahead + v * kLanes);
#pragma GCC unroll 8
        for (int v = 0; v < kVectors; ++v) {
          append(run[v]);
          run[v] = upcoming[v];
        }
      }
    }
    for (; i + kLanes <= line.size; i += kLanes) {
      prefetch<2>(line.next + i, 1);
      append(simd::load(line.data + i));
    }
    prefetch<2>(line.next + i, 1);
    if (i == line.size) return count;
    // A whole vector would be stored past the room.
    unsigned live = simd::live_lanes(simd::load_up_to(line.data + i, line.size - i));
    for (; live; live &= live - 1, ++count) {
      const int64_t position = i + __builtin_ctz(live);
      values[count] = line.data[position];
      positions[count] = position * kStep;
    }
    return count;
  }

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
