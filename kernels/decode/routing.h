// What a router does with its scores: finding the largest, and reading or writing at the places
// found. Places are whole numbers that are held as floats. Each step is one task.
#pragma once

#include <algorithm>

#include "step.h"

namespace mmm::routing {

// Of each contiguous row of A, with NaN above all.
struct Top {
  int64_t rows, count, top;
  int64_t sorted;
  int64_t first_of_equals;  // as `max` picks; else ties fall as they do in torch's `topk`
  const float* a;
  float *values, *places;
  MMM_FIELDS(Top, rows, count, top, sorted, first_of_equals, a, values, places)
};

struct Score {
  float value, place;
};

// torch takes the standard library's heap for so few of a row, and else its quickselect. Equal
// scores are common, and only the same choice gives them to the same experts.
inline constexpr int kRowsPerHeap = 64;

inline void find_top(const Top& step, int64_t, Scratch scratch) {
  Score* const scores = scratch.take<Score>(step.count);
  Score *const cut = scores + step.top, *const end = scores + step.count;
  const auto beats = [](Score x, Score y) { return y.value == y.value && !(x.value <= y.value); };
  for (int64_t row = 0; row < step.rows; ++row) {
    for (int64_t i = 0; i < step.count; ++i) scores[i] = {step.a[row * step.count + i], float(i)};
    if (step.first_of_equals || step.top * kRowsPerHeap <= step.count) {
      std::partial_sort(scores, cut, end, beats);
    } else {
      std::nth_element(scores, cut - 1, end, beats);
      if (step.sorted) std::sort(scores, cut - 1, beats);
    }
    for (int64_t i = 0; i < step.top; ++i) {
      step.values[row * step.top + i] = scores[i].value;
      step.places[row * step.top + i] = scores[i].place;
    }
  }
}

inline int64_t top_bytes(const Top& step) { return step.count * sizeof(Score); }

// Between whole[rows][count][width] and picked[rows][picks][width], by places[rows][picks]. A place
// that is out of range is passed over, and reported.
struct Picking {
  int64_t rows, count, picks, width;
  int64_t wraps;  // negative places count from the end
  const float* places;
  float *whole, *picked;
  int64_t* status;
  MMM_FIELDS(Picking, rows, count, picks, width, wraps, places, whole, picked, status)
};

template <bool kTakes>
void pick(const Picking& step, int64_t, Scratch) {
  for (int64_t i = 0; i < step.rows * step.picks; ++i) {
    double place = step.places[i];
    if (step.wraps && place < 0) place += step.count;
    if (!(place >= 0 && place < step.count)) {
      __atomic_fetch_or(step.status, MMM_OVERFLOWED, __ATOMIC_RELAXED);
      continue;
    }
    float* const there = step.whole + (i / step.picks * step.count + int64_t(place)) * step.width;
    float* const here = step.picked + i * step.width;
    memcpy(kTakes ? here : there, kTakes ? there : here, step.width * sizeof(float));
  }
}

template <class Parameters>
int64_t one_task(const Parameters&) {
  return 1;
}

inline int64_t no_bytes(const Picking&) { return 0; }

inline const Register<one_task<Top>, find_top, top_bytes> kTop("top");
inline const Register<one_task<Picking>, pick<true>, no_bytes> kTake("take");
inline const Register<one_task<Picking>, pick<false>, no_bytes> kPut("put");

}  // namespace mmm::routing
