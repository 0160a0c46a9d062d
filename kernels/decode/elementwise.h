// A function of up to three strided tensors, entry by entry. Truth values are 0 and 1. The result
// overlaps no operand, unless it is that operand.
#pragma once

#include "decode/entries.h"
#include "decode/functions.h"
#include "step.h"

namespace mmm::elementwise {

inline constexpr int kRank = 4;

struct Strided {
  void* data;  // if null, every entry is `value`
  mmm_storage storage;
  double value;
  int64_t strides[kRank];  // entries; 0 broadcasts
  MMM_FIELDS(Strided, data, storage, value, strides)

  int64_t at(const int64_t* index) const {
    return index[0] * strides[0] + index[1] * strides[1] + index[2] * strides[2] +
           index[3] * strides[3];
  }
  int64_t step() const { return strides[kRank - 1]; }
  bool is_plain() const { return storage == MMM_FULL && step() == 1; }
};

struct Elementwise {
  int64_t shape[kRank];
  Strided out, a, b, c;
  int64_t task_entries;  // 0 makes it one task
  MMM_FIELDS(Elementwise, shape, out, a, b, c, task_entries)
};

// Of its rows, which lie along the last axis.
inline Grid grid(const Elementwise& step) {
  const int64_t rows = step.shape[0] * step.shape[1] * step.shape[2], cols = step.shape[3];
  return {rows, max(step.task_entries / max(cols, 1), 1), cols,
          round_up(step.task_entries, kCacheLine)};
}

[[gnu::noinline]] inline void read_row(const Strided& x, int64_t at, int64_t count, float* line) {
  with_unscaled(x.storage, [&](auto storage) {
    using Storage = decltype(storage);
    const auto* p = static_cast<const Entry<Storage>*>(x.data) + at;
    if (x.step() == 1)
      for (int64_t i = 0; i < count; i += kLanes)
        simd::store(line + i, widen_up_to<Storage>(p + i, count - i));
    else
      for (int64_t i = 0; i < count; ++i) line[i] = widen_up_to<Storage>(p + i * x.step(), 1)[0];
  });
}

[[gnu::noinline]] inline void write_row(const Strided& x, int64_t at, int64_t count,
                                        const float* line) {
  with_unscaled(x.storage, [&](auto storage) {
    using Storage = decltype(storage);
    auto* p = static_cast<Entry<Storage>*>(x.data) + at;
    if (x.step() == 1)
      for (int64_t i = 0; i < count; i += kLanes)
        narrow_up_to<Storage>(p + i, count - i, simd::load(line + i));
    else
      for (int64_t i = 0; i < count; ++i)
        narrow_up_to<Storage>(p + i * x.step(), 1, simd::broadcast(line[i]));
  });
}

// A row that can be read in whole vectors. `moves` is 0 if one vector stands for all of it.
struct Row {
  const float* data;
  int64_t moves;
  Vec operator[](int64_t i) const { return simd::load(data + (i & moves)); }
};

inline Row row_of(const Strided& x, int64_t at, int64_t count, float* line) {
  if (x.is_plain() && count % kLanes == 0) return {static_cast<const float*>(x.data) + at, -1};
  if (x.step()) {
    read_row(x, at, count, line);
    return {line, -1};
  }
  if (!x.data)
    *line = x.value;
  else if (x.storage == MMM_FULL)
    *line = static_cast<const float*>(x.data)[at];
  else
    read_row(x, at, 1, line);
  simd::store(line, simd::broadcast(*line));
  return {line, 0};
}

using Loop = void (*)(const Row* rows, int64_t count, float* out);

[[gnu::noinline]] inline void for_each_row(const Elementwise& step, int64_t task, int operands,
                                           Loop loop, Scratch scratch) {
  const int64_t* const shape = step.shape;
  Tile tile{{0, shape[0] * shape[1] * shape[2]}, {0, shape[3]}};
  int64_t index[kRank] = {};
  if (step.task_entries) {
    tile = grid(step)[task];
    index[0] = tile.rows.first / shape[2] / shape[1];
    index[1] = tile.rows.first / shape[2] % shape[1];
    index[2] = tile.rows.first % shape[2];
    index[3] = tile.cols.first;
  }
  const int64_t count = tile.cols.size, pitch = round_up(count, kLanes);
  const bool in_place = step.out.is_plain() && count == pitch;
  const Strided* const given[] = {&step.a, &step.b, &step.c};
  float* const lines = scratch.take<float>(4 * pitch);
  for (int64_t row = 0; row < tile.rows.size; ++row) {
    Row rows[3];
    for (int x = 0; x < operands; ++x)
      rows[x] = row_of(*given[x], given[x]->at(index), count, lines + (x + 1) * pitch);
    const int64_t at = step.out.at(index);
    loop(rows, count, in_place ? static_cast<float*>(step.out.data) + at : lines);
    if (!in_place) write_row(step.out, at, count, lines);
    for (int axis = 2; ++index[axis] == shape[axis] && axis; --axis) index[axis] = 0;
  }
}

template <auto kFunction, size_t... kOperand>
void loop(const Row* given, int64_t count, float* out) {
  const Row rows[] = {given[kOperand]...};
  for (int64_t i = 0; i < count; i += kLanes) simd::store(out + i, kFunction(rows[kOperand][i]...));
}

template <auto kFunction>
void run(const Elementwise& step, int64_t task, Scratch scratch) {
  if constexpr (std::is_invocable_v<decltype(kFunction), Vec>)
    for_each_row(step, task, 1, loop<kFunction, 0>, scratch);
  else if constexpr (std::is_invocable_v<decltype(kFunction), Vec, Vec>)
    for_each_row(step, task, 2, loop<kFunction, 0, 1>, scratch);
  else
    for_each_row(step, task, 3, loop<kFunction, 0, 1, 2>, scratch);
}

inline int64_t tasks(const Elementwise& step) { return step.task_entries ? grid(step).size() : 1; }

inline int64_t scratch_bytes(const Elementwise& step) {
  return 4 * line_bytes(step.shape[kRank - 1]);
}

inline Vec truth(Bits holds) { return simd::where(holds, simd::broadcast(1)); }

using functions::by_lanes;

#define MMM_ELEMENTWISE(name, operands, result)    \
  inline Vec name##_of operands { return result; } \
  inline const Register<tasks, run<name##_of>, scratch_bytes> k_##name(#name)

MMM_ELEMENTWISE(same, (Vec a), a);
MMM_ELEMENTWISE(abs, (Vec a), simd::magnitude(a));
MMM_ELEMENTWISE(exp, (Vec a), functions::exp(a));
MMM_ELEMENTWISE(relu, (Vec a), relu(a));
MMM_ELEMENTWISE(silu, (Vec a), a* functions::sigmoid(a));
MMM_ELEMENTWISE(gelu, (Vec a), functions::gelu(a));
MMM_ELEMENTWISE(gelu_tanh, (Vec a), functions::gelu_tanh(a));
MMM_ELEMENTWISE(sigmoid, (Vec a), functions::sigmoid(a));
MMM_ELEMENTWISE(tanh, (Vec a), functions::tanh(a));
MMM_ELEMENTWISE(sqrt, (Vec a), by_lanes(a, [](float x) { return __builtin_sqrtf(x); }));
MMM_ELEMENTWISE(rsqrt, (Vec a), 1 / sqrt_of(a));
MMM_ELEMENTWISE(erf, (Vec a), by_lanes(a, [](float x) { return __builtin_erff(x); }));
MMM_ELEMENTWISE(expm1, (Vec a), by_lanes(a, [](float x) { return __builtin_expm1f(x); }));
MMM_ELEMENTWISE(log1p, (Vec a), by_lanes(a, [](float x) { return __builtin_log1pf(x); }));
MMM_ELEMENTWISE(sin, (Vec a), by_lanes(a, [](float x) { return __builtin_sinf(x); }));
MMM_ELEMENTWISE(cos, (Vec a), by_lanes(a, [](float x) { return __builtin_cosf(x); }));
MMM_ELEMENTWISE(add, (Vec a, Vec b), a + b);
MMM_ELEMENTWISE(subtract, (Vec a, Vec b), a - b);
MMM_ELEMENTWISE(multiply, (Vec a, Vec b), a* b);
MMM_ELEMENTWISE(divide, (Vec a, Vec b), a / b);
MMM_ELEMENTWISE(maximum, (Vec a, Vec b), functions::larger(a, b));
MMM_ELEMENTWISE(minimum, (Vec a, Vec b), functions::smaller(a, b));
MMM_ELEMENTWISE(less, (Vec a, Vec b), truth(a < b));
MMM_ELEMENTWISE(less_equal, (Vec a, Vec b), truth(a <= b));
MMM_ELEMENTWISE(equal, (Vec a, Vec b), truth(a == b));
MMM_ELEMENTWISE(not_equal, (Vec a, Vec b), truth(a != b));
MMM_ELEMENTWISE(where, (Vec a, Vec b, Vec c), a != Vec{} ? b : c);

#undef MMM_ELEMENTWISE

}  // namespace mmm::elementwise
