// Lines in narrow storage are widened as they are read and narrowed as they are written, so that of
// the kernels only those for a few rows know about it.
#pragma once

#include "io/planes.h"

namespace mmm {

template <class Storage>
using Entry = typename Storage::Entry;

template <class Visit, class First, class... Rest>
[[gnu::always_inline]] inline void visit_nth(int64_t n, Visit visit, List<First, Rest...>) {
  if constexpr (sizeof...(Rest) > 0)
    if (n > 0) return visit_nth(n - 1, visit, List<Rest...>{});
  visit(First{});
}

// Calls visit with a value of the storage's type.
template <class Visit>
[[gnu::always_inline]] inline void with_storage(mmm_storage storage, Visit visit) {
  if constexpr (kNarrows)
    if (storage != MMM_FULL) return visit_nth(storage - 1, visit, NarrowStorages{});
  visit(Full{});
}

// The same, for a kernel that reads entries where they lie.
template <class Visit>
[[gnu::always_inline]] inline void with_entries(mmm_storage storage, Visit visit) {
  with_storage(storage, [&](auto own) {
    if constexpr (kInPlanes<decltype(own)>)
      __builtin_trap();
    else
      visit(own);
  });
}

inline bool is_in_planes(const Matrix& x) {
  bool found;
  with_storage(x.storage, [&](auto storage) { found = kInPlanes<decltype(storage)>; });
  return found;
}

inline bool is_narrow(const Matrix& x) { return kNarrows && x.storage != MMM_FULL; }

inline int64_t entry_bytes(const Matrix& x) {
  int64_t bytes;
  with_storage(x.storage, [&](auto storage) { bytes = sizeof(Entry<decltype(storage)>); });
  return bytes;
}

// The scale of the stored row's run that holds this column.
inline Bfloat16* scale_at(const Matrix& x, int64_t row, int64_t col) {
  return static_cast<Bfloat16*>(x.scales) + row * ceil_div(x.pitch, kScaleRun) + col / kScaleRun;
}

template <class Storage, class Finish>
[[gnu::always_inline]] inline void widen_run(const Entry<Storage>* p, int64_t count, Real* target,
                                             Finish finish) {
  int64_t i = 0;
#pragma GCC unroll 4
  for (; i + kLanes <= count; i += kLanes) simd::store(target + i, finish(Storage::widen(p + i)));
  if (i == count) return;
  Entry<Storage> rest[kLanes] = {};
  memcpy(rest, p + i, (count - i) * sizeof *p);
  const Vec v = finish(Storage::widen(rest));
  memcpy(target + i, &v, (count - i) * sizeof(Real));
}

// Reads `count` entries that lie side by side, from entry `offset` of the storage on.
[[gnu::noinline]] inline void widen_line(const Matrix& x, int64_t offset, int64_t count,
                                         Real* target) {
  with_storage(x.storage, [&](auto storage) {
    using Storage = decltype(storage);
    [[maybe_unused]] const auto* p = static_cast<const Entry<Storage>*>(x.data) + offset;
    if constexpr (kInPlanes<Storage>) {
      int64_t row = offset / x.pitch, col = offset % x.pitch;
      for (int64_t i = 0; i < count; i += x.pitch - std::exchange(col, 0))
        Planes(x).widen(row++, {col, min(count - i, x.pitch - col)},
                        reinterpret_cast<float*>(target + i));
    } else if constexpr (Storage::kScaled) {
      int64_t col = offset % x.pitch;
      const Bfloat16* scale = scale_at(x, offset / x.pitch, col);
      for (int64_t i = 0; i < count; ++scale) {
        const int64_t size = min(count - i, min(kScaleRun - col % kScaleRun, x.pitch - col));
        const Vec factor = simd::broadcast(value_of(*scale));
        widen_run<Storage>(p + i, size, target + i, [=](Vec v) { return factor * v; });
        i += size;
        col = col + size == x.pitch ? 0 : col + size;
      }
    } else {
      widen_run<Storage>(p, count, target, [](Vec v) { return v; });
    }
  });
}

// Writes part of a stored row, of a narrow matrix. If that is scaled, the part starts a run, and
// ends one or the row. Returns whether every value is held.
[[gnu::noinline]] inline bool narrow_line(const Matrix& x, int64_t row, Range cols,
                                          const Real* values) {
  bool held = true;
  with_storage(x.storage, [&](auto storage) {
    using Storage = decltype(storage);
    [[maybe_unused]] auto* p =
        static_cast<Entry<Storage>*>(x.data) + row * x.rows.stride + cols.first;
    if constexpr (kInPlanes<Storage>) {
      for (int64_t i = 0; i < cols.size; i += kScaleRun)
        held &= Planes(x).quantize(row, (cols.first + i) / kScaleRun,
                                   reinterpret_cast<const float*>(values + i));
    } else if constexpr (Storage::kScaled) {
      for (int64_t i = 0; i < cols.size; i += kScaleRun)
        held &= Storage::quantize(values + i, min(kScaleRun, cols.size - i), p + i,
                                  scale_at(x, row, cols.first + i));
    } else if constexpr (!std::is_same_v<Storage, Full>) {
      const auto is_infinite = [](Vec v) { return simd::magnitude(v) == __builtin_inff(); };
      Bits lost{};
      for (int64_t i = 0; i < cols.size; i += kLanes) {
        const Vec v = simd::load_up_to(values + i, cols.size - i);
        Entry<Storage> narrowed[kLanes];
        Storage::narrow(narrowed, v);
        lost |= is_infinite(Storage::widen(narrowed)) & ~is_infinite(v);
        if (i + kLanes <= cols.size)
          memcpy(p + i, narrowed, sizeof narrowed);
        else
          memcpy(p + i, narrowed, (cols.size - i) * sizeof *p);
      }
      held = !simd::any(lost);
    }
  });
  return held;
}

}  // namespace mmm
