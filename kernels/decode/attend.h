// Attention of a few queries over a cache. Rows of queries that follow each other share a head of
// keys and values. A task takes some rows of one head through the positions, a stretch at a time,
// and rescales its sums as the largest score grows. So its scratch does not depend on the length,
// the cache is read once, and a row's result does not depend on how the rows are shared out.
//
//   score = query . key * scale
//   score = cap * tanh(score)              if there is a cap
//   each term, in order
//   score = max(score, floor)
//
// A row that has no finite largest score comes out NaN, and the status says so.
//
// Where the rows are too few for the threads, the positions are shared out too, in parts. Then
// attend_total must follow, and joins each row's parts.
#pragma once

#include <initializer_list>

#include "decode/functions.h"
#include "decode/past.h"

namespace mmm::attend {

inline constexpr int kStretch = 32;  // positions: their keys and values stay in L1 for all rows

// A bias or a mask, whose rows have an entry for each position.
struct Term {
  const void* data;     // null if there is none
  const int64_t* rows;  // which of them each row of queries takes
  mmm_storage storage;
  int64_t fills;  // if 0, entries times `value` are added; else entries are bytes
  int64_t when;   // whether it is the bytes that are set, or the others, that make a score `value`
  double value;
  MMM_FIELDS(Term, data, rows, storage, fills, when, value)
};

struct Attend {
  Past keys, values;  // of one storage and length
  int64_t head_rows, task_rows;
  const float* queries;  // [row][keys.width]
  float* out;            // [row][values.width]
  void* weights;         // [row][length], or null
  mmm_storage weights_storage;
  float* log_totals;   // [row], or null: the logarithm of the sum of the scores' exponentials
  const float* sinks;  // [row], or null: one more score, whose value is zero
  double scale, cap, floor;
  Term first, second, third;
  int64_t* status;
  float* partial;  // [row][part][partial_pitch], or null if the positions are not shared out
  int64_t parts;
  MMM_FIELDS(Attend, keys, values, head_rows, task_rows, queries, out, weights, weights_storage,
             log_totals, sinks, scale, cap, floor, first, second, third, status, partial, parts)
};

inline Grid grid(const Attend& step) {
  return {step.keys.heads, 1, step.head_rows, step.task_rows};
}

inline int64_t part_count(const Attend& step) { return step.partial ? step.parts : 1; }

// A part leaves a cache line that starts with its largest score and its total, and then its sums.
inline constexpr int kPartialHead = kCacheLine / sizeof(float);

inline float* partial_of(const Attend& step, int64_t row, int64_t part) {
  const int64_t partial_pitch = kPartialHead + round_up(step.values.width, kPartialHead);
  return step.partial + (row * step.parts + part) * partial_pitch;
}

// One lane for each of `count` keys. The query ends in zeros, up to a whole vector.
template <class Storage>
[[gnu::always_inline]] inline Vec dots(const float* query, const Entry<Storage>* keys,
                                       int64_t count, int64_t width) {
  Vec sums[kLanes] = {};
  const Entry<Storage>* lines[kLanes];
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) lines[lane] = keys + min(lane, count - 1) * width;
  int64_t i = 0;
  for (; i + kLanes <= width; i += kLanes) {
    const Vec q = simd::load(query + i);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane)
      sums[lane] = simd::fma(q, Storage::widen(lines[lane] + i), sums[lane]);
  }
  if (i < width) {
    Vec ends[kLanes];
    for (int lane = 0; lane < kLanes; ++lane)
      ends[lane] = widen_up_to<Storage>(lines[lane] + i, width - i);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane)
      sums[lane] = simd::fma(simd::load(query + i), ends[lane], sums[lane]);
  }
  simd::transpose(sums);
#pragma GCC unroll 4
  for (int half = kLanes / 2; half; half /= 2)
#pragma GCC unroll 8
    for (int lane = 0; lane < half; ++lane) sums[lane] += sums[lane + half];
  return sums[0];
}

[[gnu::noinline]] inline Vec with_term(Vec scores, const Term& term, int64_t at, int64_t count) {
  const Vec value = simd::broadcast(term.value);
  if (term.fills) {
    uint8_t bytes[kLanes] = {};
    const uint8_t* given = static_cast<const uint8_t*>(term.data) + at;
    if (count < kLanes) given = static_cast<uint8_t*>(memcpy(bytes, given, count));
    const Vec set = simd::keep(simd::broadcast(1), given);
    return set == float(term.when) ? value : scores;
  }
  with_unscaled(term.storage, [&](auto storage) {
    using Storage = decltype(storage);
    scores +=
        value * widen_up_to<Storage>(static_cast<const Entry<Storage>*>(term.data) + at, count);
  });
  return scores;
}

// Past `count` positions, they are minus infinity.
inline Vec finished(const Attend& step, Vec dots, int64_t row, int64_t position, int64_t count) {
  Vec scores = dots * float(step.scale);
  if (step.cap) scores = float(step.cap) * functions::tanh(scores);
  for (const Term* term : {&step.first, &step.second, &step.third})
    if (term->data)
      scores = with_term(scores, *term, term->rows[row] * step.keys.length + position, count);
  scores = functions::larger(scores, simd::broadcast(step.floor));
  return functions::first_lanes(scores, count, -__builtin_inff());
}

// sums = sums * kept + weights * values, over kVectors vectors of a head's width.
template <int kVectors, class Load>
[[gnu::always_inline]] inline void add_values(float* sums, float kept, const float* weights,
                                              int64_t count, Load load) {
  Vec sum[kVectors];
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v) sum[v] = kept * simd::load(sums + v * kLanes);
  for (int64_t t = 0; t < count; ++t)
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v)
      sum[v] = simd::fma(simd::broadcast(weights[t]), load(t, v * kLanes), sum[v]);
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v) simd::store(sums + v * kLanes, sum[v]);
}

template <class Storage>
inline void add_values(float* sums, float kept, const float* weights, const Entry<Storage>* values,
                       int64_t count, int64_t width) {
  int64_t i = 0;
  const auto whole = [&](int64_t t, int at) { return Storage::widen(values + t * width + i + at); };
  for (; i + 8 * kLanes <= width; i += 8 * kLanes)
    add_values<8>(sums + i, kept, weights, count, whole);
  for (; i + 4 * kLanes <= width; i += 4 * kLanes)
    add_values<4>(sums + i, kept, weights, count, whole);
  for (; i < width; i += kLanes)
    add_values<1>(sums + i, kept, weights, count, [&](int64_t t, int) {
      return widen_up_to<Storage>(values + t * width + i, width - i);
    });
}

// One vector of them. They hold the scores until the row is finished.
template <class Change>
[[gnu::noinline]] void change_weights(const Attend& step, int64_t row, int64_t position,
                                      Change change) {
  with_unscaled(step.weights_storage, [&](auto storage) {
    using Storage = decltype(storage);
    auto* const at = static_cast<Entry<Storage>*>(step.weights) + row * step.keys.length + position;
    const int64_t count = step.keys.length - position;
    narrow_up_to<Storage>(at, count, change(widen_up_to<Storage>(at, count)));
  });
}

// What a row has gathered so far. Its weights are exp(score - most).
struct Softmax {
  Vec totals;
  float most;
};

template <class T>
[[gnu::always_inline]] inline void fetch(const T* lines, int64_t width, Range positions) {
  prefetch<2>(lines, positions.size * width * sizeof(T), positions.first * width * sizeof(T));
}

// If it `fetches`, values arrive while it works on keys, and the next keys while on values.
template <class Storage>
void add_stretch(const Attend& step, int64_t head, int64_t row, Range positions, const float* query,
                 Softmax& softmax, float* sums, bool fetches) {
  const int64_t key_width = step.keys.width, value_width = step.values.width;
  const auto* const keys = step.keys.at<Storage>(head, positions.first);
  const auto* const values = step.values.at<Storage>(head, positions.first);
  alignas(Vec) float scores[kStretch];
  Vec most = simd::broadcast(softmax.most);
  for (int64_t t = 0; t < positions.size; t += kLanes) {
    const int64_t count = positions.size - t, position = positions.first + t;
    if (fetches) fetch(values, value_width, {t, min(count, kLanes)});
    const Vec products = dots<Storage>(query, keys + t * key_width, count, key_width);
    const Vec own = finished(step, products, row, position, count);
    simd::store(scores + t, own);
    most = functions::larger(most, own);
    if (step.weights) change_weights(step, row, position, [=](Vec) { return own; });
  }
  const float before = std::exchange(softmax.most, functions::largest(most));
  const float base = softmax.most == -__builtin_inff() ? 0 : softmax.most;
  const Vec kept = functions::decay(simd::broadcast(before - base));
  softmax.totals *= kept;
  for (int64_t t = 0; t < positions.size; t += kLanes) {
    const Vec weights = functions::decay(simd::load(scores + t) - base);
    simd::store(scores + t, weights);
    softmax.totals += weights;
  }
  const int64_t later = step.keys.length - positions.end();
  if (fetches) fetch(keys, key_width, {kStretch, min(later, kStretch)});
  add_values<Storage>(sums, kept[0], scores, values, positions.size, value_width);
}

inline void finish_row(const Attend& step, int64_t row, const Softmax& softmax, const float* sums) {
  const int64_t width = step.values.width, length = step.keys.length;
  const float total = functions::total(softmax.totals);
  if (step.log_totals) step.log_totals[row] = softmax.most + __builtin_log1pf(total - 1);
  Bits nan{};
  for (int64_t i = 0; i < width; i += kLanes) {
    const Vec v = simd::load(sums + i) / total;
    nan |= v != v;
    narrow_up_to<Full>(step.out + row * width + i, width - i, v);
  }
  if (simd::any(nan)) __atomic_fetch_or(step.status, MMM_FOUND_NAN, __ATOMIC_RELAXED);
  for (int64_t t = 0; t < length && step.weights; t += kLanes)
    change_weights(step, row, t,
                   [&](Vec scores) { return functions::decay(scores - softmax.most) / total; });
}

inline void run(const Attend& step, int64_t task, Scratch scratch) {
  const int64_t parts = part_count(step), part = task % parts;
  const Tile tile = grid(step)[task / parts];
  const int64_t head = tile.rows.first, rows = tile.cols.size, length = step.keys.length;
  const int64_t first_row = head * step.head_rows + tile.cols.first;
  const int64_t width = step.keys.width, query_pitch = round_up(width, kLanes);
  const int64_t sum_pitch = round_up(step.values.width, kLanes);
  float* const queries = scratch.take<float>(rows * query_pitch);
  float* const sums = scratch.take<float>(rows * sum_pitch);
  Softmax* const softmaxes = scratch.take<Softmax>(rows);
  memset(sums, 0, rows * sum_pitch * sizeof(float));
  for (int64_t r = 0; r < rows; ++r) {
    const float* const query = step.queries + (first_row + r) * width;
    for (int64_t i = 0; i < width; i += kLanes)
      simd::store(queries + r * query_pitch + i, widen_up_to<Full>(query + i, width - i));
    softmaxes[r] = {Vec{}, -__builtin_inff()};
    if (step.sinks && !part) softmaxes[r] = {Vec{1}, step.sinks[first_row + r]};
  }
  const int64_t stretches = ceil_div(length, kStretch), end = stretches * (part + 1) / parts;
  with_unscaled(step.keys.storage, [&](auto storage) {
    for (int64_t index = stretches * part / parts; index < end; ++index)
      for (int64_t r = 0; r < rows; ++r)
        add_stretch<decltype(storage)>(step, head, first_row + r, piece(index, kStretch, length),
                                       queries + r * query_pitch, softmaxes[r],
                                       sums + r * sum_pitch, r == 0);
  });
  for (int64_t r = 0; r < rows; ++r) {
    if (!step.partial) {
      finish_row(step, first_row + r, softmaxes[r], sums + r * sum_pitch);
      continue;
    }
    float* const own = partial_of(step, first_row + r, part);
    own[0] = softmaxes[r].most;
    own[1] = functions::total(softmaxes[r].totals);
    memcpy(own + kPartialHead, sums + r * sum_pitch, sum_pitch * sizeof(float));
  }
}

inline void run_total(const Attend& step, int64_t row, Scratch scratch) {
  const int64_t pitch = round_up(step.values.width, kLanes);
  float* const sums = static_cast<float*>(memset(scratch.take<float>(pitch), 0, pitch * 4));
  Vec most = simd::broadcast(-__builtin_inff());
  for (int64_t part = 0; part < step.parts; ++part)
    most = functions::larger(most, simd::broadcast(*partial_of(step, row, part)));
  const float base = most[0] == -__builtin_inff() ? 0 : most[0];
  float total = 0;
  for (int64_t part = 0; part < step.parts; ++part) {
    const float* const own = partial_of(step, row, part);
    const Vec weight = functions::decay(simd::broadcast(own[0] - base));
    total += weight[0] * own[1];
    for (int64_t i = 0; i < pitch; i += kLanes)
      simd::store(sums + i,
                  simd::fma(weight, simd::load(own + kPartialHead + i), simd::load(sums + i)));
  }
  finish_row(step, row, {Vec{total}, most[0]}, sums);
}

inline int64_t tasks(const Attend& step) { return grid(step).size() * part_count(step); }

inline int64_t total_tasks(const Attend& step) { return step.keys.heads * step.head_rows; }

inline int64_t scratch_bytes(const Attend& step) {
  return step.task_rows * (line_bytes(step.keys.width + step.values.width) + sizeof(Softmax));
}

inline const Register<tasks, run, scratch_bytes> kAttend("attend");
inline const Register<total_tasks, run_total, scratch_bytes> kAttendTotal("attend_total");

}  // namespace mmm::attend
