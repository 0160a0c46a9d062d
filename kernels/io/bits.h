// Turns words of bits into lists of positions, a byte at a time through a table, with no branch.
//
// A scan makes a whole word before it stores anything. Where a CPU or its host does not let loads
// pass stores whose addresses are unknown, storing after each vector is five times as slow.
#pragma once

#include "basics.h"

namespace mmm {

inline constexpr int kWordBits = 64;

// A list may be written this far past its end.
inline constexpr int kListSlack = 8;

struct SetBits {
  alignas(16) uint16_t positions[256][8] = {};
  uint8_t counts[256] = {};

  constexpr SetBits() {
    for (int byte = 0; byte < 256; ++byte)
      for (int bit = 0; bit < 8; ++bit)
        if (byte >> bit & 1) positions[byte][counts[byte]++] = bit;
  }
};

// Lists a word's set bits at `end`, counting from `first`, and returns the list's new end.
[[gnu::always_inline]] inline uint16_t* append_bits(uint64_t word, uint16_t first, uint16_t* end) {
  typedef uint16_t Eight __attribute__((vector_size(16)));
  static constexpr SetBits kTable;
  Eight start = Eight{} + first;
#pragma GCC unroll 8
  for (int shift = 0; shift < kWordBits; shift += 8, start += 8) {
    const uint8_t byte = word >> shift;
    Eight found;
    memcpy(&found, kTable.positions[byte], sizeof found);
    found += start;
    memcpy(end, &found, sizeof found);
    end += simd::kCountsBits ? __builtin_popcount(byte) : kTable.counts[byte];
  }
  return end;
}

// Lists the set bits among the first `size`, and returns how many. word_at(i) gives the bits from
// i on, and is called once for each multiple of kWordBits, in order.
template <class WordAt>
[[gnu::always_inline]] inline int64_t list_bits(int64_t size, uint16_t* positions, WordAt word_at) {
  uint16_t* end = positions;
  uint64_t word = word_at(0);
  for (int64_t next = kWordBits;; next += kWordBits) {
    const uint64_t upcoming = next < size ? word_at(next) : 0;
    end = append_bits(word, uint16_t(next - kWordBits), end);
    if (next >= size) return end - positions;
    word = upcoming;
  }
}

}  // namespace mmm
