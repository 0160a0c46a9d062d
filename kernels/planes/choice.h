// Which digits a row of A reads, and the unit in which it is summed. Both follow from that row and
// from B alone, by arithmetic that is the same on every back end.
//
// What an unread digit adds to the error is its input times the size of its row of B. So the digits
// for which that is largest are read, until B's budget of bits is spent.
#pragma once

#include "decode/entries.h"
#include "io/planes.h"

namespace mmm::planes {

// A factor is an input times a scale, in units, rounded to a whole number. Most fit 16 bits.
inline constexpr float kMostFactor = 32767;

// Factors are this large on average even if the largest then do not fit. So rounding them costs at
// most 0.05%, however many small inputs lie beside a huge one.
inline constexpr float kMeanFactor = 1024;

// The most that a row's factors add up to, so that a sum of them times digits fits 32 bits.
inline constexpr float kMostTotal = 2.4e8;

// Depths are taken this many at a time, whatever a vector holds. A's rows are padded with zeros.
inline constexpr int kDepthsTogether = 16;

// One row of A. It keeps a key for each depth: the first bits of the input times the row's size.
class Choice {
 public:
  // Its depths meet the rows of B from `first` on.
  Choice(const float* x, int64_t k, const Planes& b, int64_t first, Scratch& scratch)
      : x_(x),
        peaks_(b.peaks() + first),
        sizes_(b.sizes() + first),
        k_(k),
        padded_(round_up(k, kDepthsTogether)),
        keys_(scratch.take<uint16_t>(round_up(k, 2 * kDepthsTogether))) {
    memset(keys_ + round_up(k, 2 * kDepthsTogether) - kDepthsTogether, 0,
           kDepthsTogether * sizeof *keys_);
    Totals totals = find_keys();
    if (!(totals.most > 0x1p-80f && totals.most < 0x1p100f)) {
      boost_ = totals.most < 1 ? 0x1p50f : 0x1p-72f;
      totals = find_keys();
    }
    const float fitting = totals.most / (kMostFactor - 1), fine = totals.sizes / k / kMeanFactor;
    const float wanted = fitting < fine ? fitting : fine, safe = totals.peaks / kMostTotal;
    if (!(totals.peaks < __builtin_inff())) {
      unit_ = __builtin_nan("");
    } else if (totals.most > 0x1p-90f) {
      per_unit_ = 1 / (wanted < safe ? safe : wanted);
      unit_ = 1 / (double{per_unit_} * boost_ * boost_);
      const int64_t budget = int64_t(b.bits() * k / kDigitBits);
      cuts_[kHigh] = cuts_[kLow] = 0;
      if (budget < kPlaneCount * k) spend(budget, bits_as<int32_t>(&totals.most) >> kKeyShift);
    }
  }

  // 0 if the row meets no weight, and NaN if it is not finite. It then reads nothing.
  double unit() const { return unit_; }

  // These three are of a vector of depths, from d on.

  Bits reads(int plane, int64_t d) const {
    static constexpr int32_t kDepths[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const Bits takes_ties = bits_as<Bits>(kDepths) < int32_t(tie_ends_[plane] - d);
    return keys_at(d) > cuts_[plane] + takes_ties;
  }

  Vec in_units(int64_t d) const { return simd::load(x_ + d) * boost_ * per_unit_ * boost_; }

  // Whether all factors of the high plane fit 16 bits.
  Bits fits(int64_t d) const {
    return simd::magnitude(in_units(d)) * of_rows(peaks_, d) <= kMostFactor;
  }

  // The same as in_units, of one depth, and for any magnitude.
  double exactly_in_units(int64_t d) const { return x_[d] / unit_; }

 private:
  static constexpr int kKeyShift = 19;  // so a key grows by 16 with each doubling
  static constexpr int kKeySpan = 512;  // so far below the largest key, a factor rounds to zero

  // A low digit counts as 2^-4.5 of its high one. It is worth a tenth, but a high row that is left
  // out of a stream saves less time than its bytes.
  static constexpr int16_t kLowDiscount = 72;

  typedef int16_t Halves __attribute__((vector_size(simd::kBytes / 2)));
  typedef int16_t Keys __attribute__((vector_size(simd::kBytes)));

  // Of the inputs' magnitudes times their rows' peaks or sizes.
  struct Totals {
    float most, peaks, sizes;
  };

  [[gnu::noinline]] Totals find_keys() const {
    constexpr int kVectors = kDepthsTogether / kLanes;
    const Choice self = *this;
    Vec most{}, peaks[kVectors] = {}, sizes[kVectors] = {};
    for (int64_t first = 0; first < self.padded_; first += kDepthsTogether) {
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        const int64_t d = first + v * kLanes;
        const Vec x = simd::magnitude(simd::load(self.x_ + d)) * self.boost_;
        const Vec peak = x * (self.of_rows(self.peaks_, d) * self.boost_);
        const Vec size = x * (self.of_rows(self.sizes_, d) * self.boost_);
        const Halves keys = __builtin_convertvector(Bits(size) >> kKeyShift, Halves);
        memcpy(self.keys_ + d, &keys, sizeof keys);
        most = most < peak ? peak : most;
        peaks[v] += peak;
        sizes[v] += size;
      }
    }
    Totals totals{0, sum_of(peaks), sum_of(sizes)};
    for (int lane = 0; lane < kLanes; ++lane)
      totals.most = totals.most < most[lane] ? most[lane] : totals.most;
    return totals;
  }

  static float sum_of(const Vec* vectors) {
    typedef float Four __attribute__((vector_size(16)));
    Four fours[kDepthsTogether / 4];
    memcpy(fours, vectors, sizeof fours);
    const Four four = (fours[0] + fours[2]) + (fours[1] + fours[3]);
    return (four[0] + four[2]) + (four[1] + four[3]);
  }

  [[gnu::always_inline]] Vec of_rows(const Bfloat16* values, int64_t d) const {
    return __builtin_expect(d + kLanes <= k_, true) ? Vec(simd::widen(values + d))
                                                    : last_of(values + d, k_ - d);
  }

  [[gnu::noinline]] static Vec last_of(const Bfloat16* values, int64_t count) {
    return count > 0 ? widen_up_to<Bfloat16Storage>(values, count) : Vec{};
  }

  Bits keys_at(int64_t d) const {
    return Bits(simd::widen(reinterpret_cast<const Bfloat16*>(keys_ + d))) >> 16;
  }

  // The digits of both planes that lie above a cut of the high one.
  int64_t count_above(int32_t cut) const {
    const Keys high_cut = Keys{} + int16_t(cut), low_cut = high_cut + kLowDiscount;
    Keys high{}, low{};
#pragma GCC unroll 2
    for (int64_t d = 0; d < k_; d += 2 * kLanes) {
      const Keys keys = bits_as<Keys>(keys_ + d);
      high = keys > high_cut ? high + 1 : high;
      low = keys > low_cut ? low + 1 : low;
    }
    const Bits pairs = Bits(high + low);
    return simd::total((pairs & 0xFFFF) + (pairs >> 16));
  }

  void spend(int64_t budget, int32_t cut) {
    int64_t spent = 0;
    for (int step = kKeySpan / 2; step; step /= 2) {
      const int64_t count = count_above(cut - step);
      spent = count <= budget ? count : spent;
      cut -= count <= budget ? step : 0;
    }
    for (const int plane : {kHigh, kLow}) {
      cuts_[plane] = cut + plane * kLowDiscount;
      tie_ends_[plane] = take_ties(cuts_[plane], budget, spent);
    }
  }

  // In order of depth, for as long as the budget lasts. Returns the depth at which they end.
  int64_t take_ties(int32_t cut, int64_t budget, int64_t& spent) const {
    for (int64_t d = 0; d < padded_; d += kLanes) {
      unsigned ties = simd::set_lanes(keys_at(d) == cut);
      const int count = __builtin_popcount(ties);
      if (spent + count > budget) {
        for (; spent < budget; ++spent) ties &= ties - 1;
        return d + __builtin_ctz(ties);
      }
      spent += count;
    }
    return k_;
  }

  const float* const x_;
  const Bfloat16 *const peaks_, *const sizes_;
  const int64_t k_, padded_;
  uint16_t* const keys_;
  // Inputs and scales are each multiplied by this, if their products would leave a float's range.
  float boost_ = 1;
  float per_unit_ = 0;  // of such products
  double unit_ = 0;
  // A digit is read if its key is above its plane's cut, or equal to it before the ties' end.
  int32_t cuts_[kPlaneCount] = {INT32_MAX, INT32_MAX};
  int64_t tie_ends_[kPlaneCount] = {};
};

}  // namespace mmm::planes
