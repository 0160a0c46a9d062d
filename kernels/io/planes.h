// Int4x2, in which a weight is (16 * high + low) * scale * column, with two digits from -8 to 7.
// High is thus the weight rounded to four bits. Each digit has a plane of its own, so that a
// product can read one without the other. Of `height` rows of `pitch` weights:
//
//   data     high[height][pitch / 64][16]   16-bit words
//            low[height][pitch / 64][16]
//            rest[height][pitch % 64]       signed bytes: 16 * high + low + 8
//   scales   scale[height][runs]            bfloat16, as are the next three; 0 for a run of zeros
//            column[pitch]                  from 1 to 256; evens out the columns that share a scale
//            peak[height], size[height]     of a row's scales: the largest, and root mean square
//            bits                           a double: the most that a short call reads of a weight
//
// Word j of a run is 0x888 plus digit 16 * i + j times 16^i, for i from 0 to 3. So its highest
// nibble is a signed digit, and the others are digits plus 8.
#pragma once

#include <initializer_list>

#include "io/storages.h"

namespace mmm {

inline constexpr int kDigitBits = 4, kBase = 1 << kDigitBits, kDigitOffset = kBase / 2;
inline constexpr int kWordDigits = 4, kRunWords = kScaleRun / kWordDigits;

enum Plane { kHigh, kLow, kPlaneCount };

class Planes {
 public:
  explicit Planes(const Matrix& x)
      : words_(static_cast<int16_t*>(x.data)),
        scales_(static_cast<Bfloat16*>(x.scales)),
        height_(x.height),
        pitch_(x.pitch),
        whole_runs_(uint64_t(x.pitch) / kScaleRun),
        runs_(ceil_div(x.pitch, kScaleRun)) {}

  int64_t whole_runs() const { return whole_runs_; }
  int64_t rest_size() const { return pitch_ - whole_runs_ * kScaleRun; }

  int16_t* words(int64_t plane, int64_t row, int64_t run) const {
    return words_ + ((plane * height_ + row) * whole_runs_ + run) * kRunWords;
  }
  int8_t* rest(int64_t row) const {
    return reinterpret_cast<int8_t*>(words(kPlaneCount, 0, 0)) + row * rest_size();
  }
  Bfloat16* scales(int64_t row, int64_t run) const { return scales_ + row * runs_ + run; }
  const Bfloat16* columns() const { return scales(height_, 0); }
  const Bfloat16* peaks() const { return columns() + pitch_; }
  const Bfloat16* sizes() const { return peaks() + height_; }
  double bits() const { return bits_as<double>(sizes() + height_); }

  // The digits of a vector of columns of a run, from `col` on.
  static Ints digits(const int16_t* words, int col) {
    const int below = 16 + col / kRunWords * kDigitBits;
    const Ints all = upper_halves(words + col % kRunWords) >> below;
    return below == 32 - kDigitBits ? all : (all & (kBase - 1)) - kDigitOffset;
  }

  // Half of these bytes from each plane, and their scales.
  template <int kLocality>
  [[gnu::always_inline]] void fetch(int64_t row, int64_t col, int64_t bytes, int64_t skip) const {
    for (const int plane : {kHigh, kLow})
      prefetch<kLocality>(words_, bytes / 2 + kCacheLine / 2,
                          (plane * height_ + row) * whole_runs_ * kScaleRun / 2 + (col + skip) / 2);
    prefetch<kLocality>(scales_, 1, (row * runs_ + (col + skip) / kScaleRun) * sizeof(Bfloat16));
  }

  // Of a stored row. A scale may be negative, and adding zero makes a weight of -0 a plain zero.
  void widen(int64_t row, Range cols, float* target) const {
    for (int64_t col = cols.first, count; col < cols.end(); col += count, target += count) {
      const int64_t run = uint64_t(col) / kScaleRun, skip = uint64_t(col) % kScaleRun;
      count = min(kScaleRun - skip, cols.end() - col);
      if (count == kScaleRun) {
        count = (cols.end() - col) / kScaleRun * kScaleRun;
        widen_runs(row, {run, count / kScaleRun}, target);
      } else if (run < whole_runs_) {
        float whole[kScaleRun];
        widen_runs(row, {run, 1}, whole);
        memcpy(target, whole + skip, count * sizeof(float));
      } else {
        const float scale = value_of(*scales(row, run));
        for (int64_t i = 0; i < count; ++i) {
          const int level = rest(row)[skip + i] - kDigitOffset;
          target[i] = level * (scale * value_of(columns()[col + i])) + 0.0f;
        }
      }
    }
  }

  // One run, under the columns' scales as they are. Returns whether every value is held.
  bool quantize(int64_t row, int64_t run, const float* values) const {
    const int64_t count = min(kScaleRun, pitch_ - run * kScaleRun);
    float evened[kScaleRun] = {}, column[kScaleRun] = {};
    for (int64_t i = 0; i < count; ++i) {
      column[i] = value_of(columns()[run * kScaleRun + i]);
      evened[i] = values[i] / column[i];
    }
    const float scale = scale_for(evened), step = scale == 0 ? 1 : scale;
    int32_t levels[kScaleRun], largest = 0;
    for (int i = 0; i < kScaleRun; ++i) {
      const int32_t level = nearest(evened[i] / step);
      levels[i] = level < -kBelow ? -kBelow : level > kAbove ? kAbove : level;
      const float value = levels[i] * (scale * column[i]);
      const int32_t magnitude = bits_as<int32_t>(&value) & INT32_MAX;
      largest = largest < magnitude ? magnitude : largest;
    }
    *scales(row, run) = {uint16_t(bits_as<uint32_t>(&scale) >> 16)};
    store_levels(row, run, levels);
    return largest < kInfinityBits;
  }

 private:
  static constexpr int kBelow = 136, kAbove = 119;  // the levels on each side of zero
  static constexpr int32_t kInfinityBits = 255 << 23;
  static constexpr int kFloats = sizeof(Floats) / sizeof(float);

  static Ints upper_halves(const int16_t* words) {
    return Ints(simd::widen(reinterpret_cast<const Bfloat16*>(words)));
  }

  // Byte 0 or 1 of each lane is a level plus 136. It is masked into a float, where it counts ones.
  template <int kByte>
  static Floats levels_in(Ints bytes) {
    constexpr float kLeading = 0x1p23f / (1 << 8 * kByte);
    return Floats((bytes & 255 << 8 * kByte) | Ints(Floats{} + kLeading)) - (kLeading + kBelow);
  }

  // The nibbles of `upper` at odd places, and those of `lower` at even ones.
  static Ints interleaved(Ints upper, Ints lower) { return (upper & 0xF0F0) | (lower & ~0xF0F0); }

  [[gnu::always_inline]] void widen_runs(int64_t row, Range runs, float* target) const {
    constexpr int32_t kSigns = 0x8800;  // of the two signed digits
    const int16_t *high = words(kHigh, row, runs.first), *low = words(kLow, row, runs.first);
    const Bfloat16 *column = columns() + runs.first * kScaleRun, *scale = scales(row, runs.first);
    for (const Bfloat16* end = scale + runs.size; scale < end; ++scale) {
      const float own = value_of(*scale);
#pragma GCC unroll 4
      for (int j = 0; j < kRunWords; j += kFloats) {
        const Ints h = upper_halves(high + j), l = upper_halves(low + j);
        const Ints even = interleaved(h >> (16 - kDigitBits), l >> 16);
        const Ints odd = interleaved(h >> 16, l >> (16 + kDigitBits)) ^ kSigns;
        const Floats levels[] = {levels_in<0>(even), levels_in<0>(odd), levels_in<1>(even),
                                 levels_in<1>(odd)};
#pragma GCC unroll 4
        for (int i = 0; i < kWordDigits; ++i) {
          const Floats factors = Floats(simd::widen(column + i * kRunWords + j)) * own;
          const Floats values = simd::fma(levels[i], factors, Floats{});
          memcpy(target + i * kRunWords + j, &values, sizeof values);
        }
      }
      high += kRunWords;
      low += kRunWords;
      column += kScaleRun;
      target += kScaleRun;
    }
  }

  // Its sign gives the larger extreme the side that has more levels. One extreme gets the last
  // level of its side, so storing what was stored changes nothing. It is NaN if a value is not
  // finite.
  static float scale_for(const float* values) {
    constexpr uint32_t kLeastNormal = 1 << 23, kLastPlace = 1 << 16;
    int32_t extremes[2] = {};  // magnitudes order as their bits do
    for (int i = 0; i < kScaleRun; ++i) {
      const int32_t own = bits_as<int32_t>(values + i), negated = own ^ INT32_MIN;
      extremes[0] = extremes[0] < own ? own : extremes[0];
      extremes[1] = extremes[1] < negated ? negated : extremes[1];
    }
    if (max(extremes[0], extremes[1]) >= kInfinityBits) return __builtin_nanf("");
    if (!extremes[0] && !extremes[1]) return 0;
    const float up = bits_as<float>(extremes), down = bits_as<float>(extremes + 1);
    const float larger = up < down ? down : up, smaller = up < down ? up : down;
    const float exact = larger / kBelow < smaller / kAbove ? smaller / kAbove : larger / kBelow;
    uint32_t bits = to_bfloat16_bits(uint32_t(max(kLeastNormal, bits_as<uint32_t>(&exact)))) << 16;
    float step = bits_as<float>(&bits);
    if (nearest(larger / step) < kBelow && nearest(smaller / step) < kAbove && bits > kLeastNormal)
      step = bits_as<float>(&(bits -= kLastPlace));
    return nearest(up / step) > nearest(down / step) ? -step : step;
  }

  void store_levels(int64_t row, int64_t run, const int32_t* levels) const {
    if (run == whole_runs_) {
      for (int64_t i = 0; i < rest_size(); ++i) rest(row)[i] = int8_t(levels[i] + kDigitOffset);
      return;
    }
    int16_t high[kRunWords], low[kRunWords];
    for (int j = 0; j < kRunWords; ++j) {
      int32_t h = INT16_MIN, l = INT16_MIN;
#pragma GCC unroll 4
      for (int i = 0; i < kWordDigits; ++i) {
        const int32_t byte = levels[i * kRunWords + j] + kBelow;
        h += byte >> kDigitBits << i * kDigitBits;
        l += (byte & (kBase - 1)) << i * kDigitBits;
      }
      high[j] = int16_t(h);
      low[j] = int16_t(l);
    }
    // A matrix of a stack may start at any byte.
    memcpy(static_cast<void*>(words(kHigh, row, run)), high, sizeof high);
    memcpy(static_cast<void*>(words(kLow, row, run)), low, sizeof low);
  }

  int16_t* const words_;
  Bfloat16* const scales_;
  const int64_t height_, pitch_, whole_runs_, runs_;
};

}  // namespace mmm
