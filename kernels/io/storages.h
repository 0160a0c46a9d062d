// All that the kernels know of each storage. One is a type with:
//
//   kName      as in mmm/_native/storages.py
//   Entry      what is stored for each weight
//   kScaled    whether each run of kScaleRun entries of a stored row is multiplied by a bfloat16
//   widen(p)   a vector of entries, exactly, before any scale
//
// and a way back: narrow(p, vector), which rounds to nearest even, or if it is scaled,
// quantize(values, count, p, scale) of one run, which returns whether every value is held.
#pragma once

#include <type_traits>

#include "basics.h"

namespace mmm {

inline constexpr bool kNarrows = std::is_same_v<Real, float>;  // only those libraries know them
inline constexpr int kScaleRun = MMM_SCALE_RUN;

typedef float Floats __attribute__((vector_size(simd::kBytes)));
typedef int32_t Ints __attribute__((vector_size(simd::kBytes)));

template <class T>
inline T bits_as(const void* p) {
  T value;
  memcpy(&value, p, sizeof value);
  return value;
}

inline float value_of(Bfloat16 x) {
  const uint32_t bits = uint32_t{x.bits} << 16;
  return bits_as<float>(&bits);
}

// The nearest whole number, up to 2^22. It goes by way of the bits, which is defined for any value,
// even one that another thread has just changed.
template <class T>
inline auto nearest(T value) {
  using Whole = std::conditional_t<std::is_same_v<T, float>, int32_t, Ints>;
  const T rounded = value + 0x1.8p23f;
  return (bits_as<Whole>(&rounded) & 0x7FFFFF) - 0x400000;
}

// Rounds a float's bits, or a vector of them, to nearest even. Not for NaN.
template <class Word>
inline Word to_bfloat16_bits(Word bits) {
  return (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}

template <class Stored>
struct Unscaled {
  using Entry = Stored;
  static constexpr bool kScaled = false;
  static auto widen(const Entry* p) { return simd::widen(p); }
};

// Whole numbers from -kLevels to kLevels. An entry times its scale is exact in a float.
template <class Stored, int kLevels>
struct Scaled {
  using Entry = Stored;
  static constexpr bool kScaled = true;

  // The scale is the nearest to the largest magnitude over kLevels. In 8 bits that magnitude then
  // rounds to kLevels, so storing what was stored changes nothing.
  static bool quantize(const float* values, int64_t count, Entry* target, Bfloat16* scale) {
    constexpr uint32_t kLeastNormal = 1 << 23, kInfinity = 255u << 23;
    uint32_t bits = 0, own;
    for (int64_t i = 0; i < count; ++i) {
      memcpy(&own, values + i, sizeof own);
      bits = bits < (own << 1 >> 1) ? own << 1 >> 1 : bits;
    }
    if (bits >= kInfinity) return false;
    float step;
    memcpy(&step, &bits, sizeof step);
    step /= kLevels;
    memcpy(&bits, &step, sizeof bits);
    *scale = {uint16_t(to_bfloat16_bits(bits < kLeastNormal ? kLeastNormal : bits))};
    step = value_of(*scale);
    for (int64_t i = 0; i < count; ++i) target[i] = Entry(nearest(values[i] / step));
    return kLevels * step < __builtin_inff();
  }
};

using Full = Unscaled<Real>;

struct Float16Storage : Unscaled<Float16> {
  static constexpr char kName[] = "float16";
  static void narrow(Entry* p, Floats v) { simd::narrow(p, v); }
};

struct Bfloat16Storage : Unscaled<Bfloat16> {
  static constexpr char kName[] = "bfloat16";
  static void narrow(Entry* p, Floats v) {
    typedef uint32_t Words __attribute__((vector_size(simd::kBytes)));
    typedef uint16_t Halves __attribute__((vector_size(simd::kBytes / 2)));
    const Words bits = v != v ? Words{} + 0x7FC0 : to_bfloat16_bits(Words(v));
    const Halves halves = __builtin_convertvector(bits, Halves);
    memcpy(p, &halves, sizeof halves);
  }
};

struct Int8Storage : Scaled<int8_t, 127> {
  static constexpr char kName[] = "int8";
  static Floats widen(const Entry* p) { return simd::widen(p); }
};

// Its entries do not lie one by one, so it has neither widen nor quantize: see io/planes.h.
struct Int4x2Storage {
  using Entry = uint8_t;
  static constexpr bool kScaled = true;
  static constexpr char kName[] = "int4x2";
};

template <class Storage>
inline constexpr bool kInPlanes = std::is_same_v<Storage, Int4x2Storage>;

template <class... Types>
struct List {
  static constexpr int kSize = sizeof...(Types);
};

// Numbered from 1 on, after MMM_FULL.
using NarrowStorages = List<Float16Storage, Bfloat16Storage, Int8Storage, Int4x2Storage>;

inline constexpr uint64_t kStorages = 1 + kNarrows * NarrowStorages::kSize;

}  // namespace mmm
