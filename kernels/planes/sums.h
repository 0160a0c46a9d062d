// The inner loop: adds terms to sums of whole numbers. A term is one plane of one row of B, with an
// input for each row of A.
//
// Two terms share each multiplication of 16-bit words. A word's four digits are not taken apart:
// sum i takes the word shifted right by i digits, and so digit i's own sum is sum i less 16 times
// sum i + 1. That holds modulo 2^32, so only the digits' sums have to fit.
#pragma once

#include "io/planes.h"

namespace mmm::planes {

inline constexpr int kMostRows = 8;

// The terms are cut into kPairs long streams, which memory serves faster than one. A group has the
// next two of each.
inline constexpr int kPairs = 4, kTerms = 2 * kPairs;
inline constexpr int kFetchedBytes = 4096, kMostGroupsAhead = 7;

// Those of up to kChunk depths. A term's number is its plane times kChunk, plus its depth.
struct Terms {
  static constexpr int kChunk = 4096;
  static constexpr int kSlack = kTerms + 2 * kMostGroupsAhead;  // numbers past the last

  const uint16_t* numbers;
  int64_t count;
  const float* inputs;  // [row][plane][stride], in units
  int64_t stride;
  int64_t first_row;  // of B, at depth 0
};

// sums[run][row][64], of some whole runs. Until they are settled they are in the loop's own form.
class RunSums {
 public:
  RunSums(const Planes& b, Range runs, int64_t rows, uint32_t* sums, Scratch& scratch)
      : b_(b),
        first_run_(runs.first),
        runs_(runs.size),
        rows_(rows),
        sums_(sums),
        totals_(scratch.take<uint32_t>(rows * round_up(runs_, kLanes))) {
    memset(sums, 0, runs_ * rows * kScaleRun * sizeof *sums);
    memset(totals_, 0, round_up(runs_, kLanes) * rows * sizeof *totals_);
  }

  template <bool kFused>
  void add(const Terms& terms) const {
    if (rows_ == 1) return add_groups<kFused, 1>(terms);
    add_groups<kFused, 0>(terms);
  }

  // Leaves each column's own sum, in order.
  void settle() const {
    for (int64_t run = 0; run < runs_; ++run)
      for (int64_t row = 0; row < rows_; ++row) {
        uint32_t* const sums = sums_ + (run * rows_ + row) * kScaleRun;
        const uint32_t offset =
            kDigitOffset * totals_[(run / kLanes * rows_ + row) * kLanes + run % kLanes];
        for (int j = 0; j < kRunWords; j += kPairLanes) {
          Words own[kWordDigits][simd::kPairVectors];
          for (int i = 0; i < kWordDigits; ++i) {
            memcpy(own[i], sums + i * kRunWords + j, sizeof own[i]);
            simd::put_in_order(own[i]);
          }
          for (int i = 0; i < kWordDigits; ++i) {
            for (int v = 0; v < simd::kPairVectors && i + 1 < kWordDigits; ++v)
              own[i][v] -= (own[i + 1][v] << kDigitBits) + offset;
            memcpy(sums + i * kRunWords + j, own[i], sizeof own[i]);
          }
        }
      }
  }

 private:
  using Words = simd::Words;
  static constexpr int kPairLanes = simd::kPairVectors * kLanes;

  template <int kRows>
  struct Group {
    const int16_t* words[kTerms];
    const Bfloat16* scales[kTerms];
    float inputs[kRows ? kRows : kMostRows][kTerms];
  };

  // kRows is 0 if it is not known. A group is looked up as it is fetched, while memory works.
  template <bool kFused, int kRows>
  [[gnu::noinline]] void add_groups(const Terms terms) const {
    constexpr uint64_t kRing = kMostGroupsAhead + 1;
    const int64_t groups = ceil_div(terms.count, kTerms);
    const int64_t ahead = min(kMostGroupsAhead, ceil_div(kFetchedBytes, kTerms * row_bytes()));
    Group<kRows> ring[kRing];
    for (int64_t index = -ahead; index < groups; ++index) {
      Group<kRows>& next = ring[(index + ahead) % kRing];
      look_up(terms, 2 * (index + ahead), 2 * groups, next);
      if (index >= 0) {
        add_group<kFused>(ring[index % kRing], next);
        continue;
      }
      for (int t = 0; t < kTerms; ++t) {
        prefetch(next.scales[t], 1);
        prefetch(next.words[t], min(row_bytes(), 8 * kCacheLine));
      }
    }
  }

  int64_t row_bytes() const { return runs_ * kRunWords * sizeof(int16_t); }

  // From `first` on in each stream. They are `length` long, with zeros after the last term.
  template <int kRows>
  [[gnu::always_inline]] void look_up(const Terms& terms, int64_t first, int64_t length,
                                      Group<kRows>& group) const {
    const Planes b = b_;
    const int64_t rows = kRows ? kRows : rows_, first_run = first_run_;
    const auto index_of = [&](int t) { return first + t / 2 * length + t % 2; };
#pragma GCC unroll 16
    for (int t = 0; t < kTerms; ++t) {
      const uint64_t number = terms.numbers[index_of(t)];
      const int64_t plane = number / Terms::kChunk, depth = number % Terms::kChunk;
      group.words[t] = b.words(plane, terms.first_row + depth, first_run);
      group.scales[t] = b.scales(terms.first_row + depth, first_run);
      for (int64_t row = 0; row < rows; ++row)
        group.inputs[row][t] = terms.inputs[(row * kPlaneCount + plane) * terms.stride + depth];
    }
    for (int t = kTerms - 1; t >= 0 && index_of(t) >= terms.count; --t)
      for (int64_t row = 0; row < rows; ++row) group.inputs[row][t] = 0;
  }

  // A stream's two terms are fetched one after the other, as the CPU's own prefetcher expects.
  template <bool kFused, int kRows>
  [[gnu::always_inline]] void add_group(const Group<kRows>& group, const Group<kRows>& next) const {
    const int64_t rows = kRows ? kRows : rows_, runs = runs_, lines = ceil_div(runs, 2);
    uint32_t* sums = sums_;
    const int16_t* words[kTerms];
#pragma GCC unroll 16
    for (int t = 0; t < kTerms; ++t) words[t] = group.words[t];
    for (int64_t first = 0; first < runs; first += kLanes) {
      alignas(kCacheLine) uint32_t factors[kRows ? kRows : kMostRows][kPairs][kLanes];
#pragma GCC unroll 16
      for (int t = 0; t < kTerms; ++t) prefetch(next.scales[t] + first, 1);
      for (int64_t row = 0; row < rows; ++row)
        find_factors(group.scales, first, group.inputs[row], factors[row],
                     totals_ + first * rows + row * kLanes);
      const int64_t count = min(kLanes, runs - first);
#pragma GCC unroll 1
      for (int64_t lane = 0; lane < count; ++lane, sums += rows * kScaleRun) {
        const int64_t run = first + lane, half = run >= lines;
#pragma GCC unroll 4
        for (int p = 0; p < kPairs; ++p)
          prefetch(next.words[2 * p + half], 1, (run - half * lines) * kCacheLine);
        add_run<kFused>(words, run * kRunWords, factors, lane, rows, sums);
      }
    }
#pragma GCC unroll 4
    for (int t = 1; t < kTerms; t += 2) prefetch(next.words[t], 1, row_bytes() - 1);
  }

  // Of a group and one row of A, for a vector of runs. Those past the last are of no use.
  [[gnu::always_inline]] static void find_factors(const Bfloat16* const* scales, int64_t first,
                                                  const float* inputs, uint32_t (*factors)[kLanes],
                                                  uint32_t* totals) {
    // Adding this leaves no fraction, and its own lower 16 bits are zeros.
    constexpr float kRounder = 0x1.8p23;
    Words total = bits_as<Words>(totals) - kTerms * bits_as<uint32_t>(&kRounder);
#pragma GCC unroll 8
    for (int t = 0; t < kTerms; t += 2) {
      const Words a = Words(simd::widen(scales[t] + first) * inputs[t] + kRounder);
      const Words b = Words(simd::widen(scales[t + 1] + first) * inputs[t + 1] + kRounder);
      *reinterpret_cast<Words*>(factors[t / 2]) = (a & 0xFFFF) | b << 16;
      total += a + b;
    }
    *reinterpret_cast<Words*>(totals) = total;
  }

  template <bool kFused>
  [[gnu::always_inline]] static void add_run(const int16_t* const* words, int64_t at,
                                             const uint32_t (*factors)[kPairs][kLanes],
                                             int64_t lane, int64_t rows, uint32_t* sums) {
#pragma GCC unroll 2
    for (int j = 0; j < kRunWords; j += kPairLanes) {
      simd::Pair pairs[kPairs];
#pragma GCC unroll 8
      for (int p = 0; p < kPairs; ++p)
        pairs[p] = simd::load_pair(words[2 * p] + at + j, words[2 * p + 1] + at + j);
#pragma GCC unroll 4
      for (int i = 0; i < kWordDigits; ++i) {
#pragma GCC unroll 1
        for (int64_t row = 0; row < rows; ++row) {
          Words* const place = reinterpret_cast<Words*>(sums + row * kScaleRun + i * kRunWords + j);
          Words sum[simd::kPairVectors];
#pragma GCC unroll 2
          for (int v = 0; v < simd::kPairVectors; ++v) sum[v] = place[v];
#pragma GCC unroll 8
          for (int p = 0; p < kPairs; ++p)
            simd::add_products<kFused>(sum, pairs[p], factors[row][p][lane]);
#pragma GCC unroll 2
          for (int v = 0; v < simd::kPairVectors; ++v) place[v] = sum[v];
        }
#pragma GCC unroll 8
        for (int p = 0; p < kPairs; ++p) pairs[p] = simd::shifted<kDigitBits>(pairs[p]);
      }
    }
  }

  const Planes b_;
  const int64_t first_run_, runs_, rows_;
  uint32_t *const sums_, *const totals_;
};

}  // namespace mmm::planes
