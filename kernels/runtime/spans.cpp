// Compares many small stretches of memory with a copy, several times as fast as Python could visit
// the objects that they belong to.
#include <string.h>

#include "abi.h"

void mmm_copy_spans(const mmm_span* spans, int64_t count, uint64_t* copy) {
  for (const mmm_span* span = spans; span < spans + count; copy += span++->size)
    memcpy(copy, span->words, span->size * sizeof *copy);
}

int64_t mmm_spans_equal(const mmm_span* spans, int64_t count, const uint64_t* copy) {
  constexpr int kAhead = 24, kLineWords = 8;
  for (int64_t i = 0; i < count; ++i) {
    if (i + kAhead < count) {
      const mmm_span next = spans[i + kAhead];
      for (int64_t word = 0; word < next.size; word += kLineWords)
        __builtin_prefetch(next.words + word);
      __builtin_prefetch(next.words + next.size - 1);
    }
    uint64_t difference = 0;
    for (int64_t word = 0; word < spans[i].size; ++word)
      difference |= spans[i].words[word] ^ *copy++;
    if (difference) return false;
  }
  return true;
}
