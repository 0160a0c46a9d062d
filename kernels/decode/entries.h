// Single entries and short runs of a tensor, in any storage that has no scales.
#pragma once

#include "io/narrow.h"

namespace mmm {

template <class Visit>
[[gnu::always_inline]] inline void with_unscaled(mmm_storage storage, Visit visit) {
  with_storage(storage, [&](auto own) {
    if constexpr (decltype(own)::kScaled)
      __builtin_trap();
    else
      visit(own);
  });
}

// Reads nothing past `count` entries, and gives zeros there.
template <class Storage>
[[gnu::always_inline]] inline Vec widen_up_to(const Entry<Storage>* p, int64_t count) {
  if (count >= kLanes) return Storage::widen(p);
  Entry<Storage> some[kLanes] = {};
  if (count == 1)
    some[0] = *p;
  else
    memcpy(some, p, count * sizeof *p);
  return Storage::widen(some);
}

template <class Storage>
[[gnu::always_inline]] inline void narrow_up_to(Entry<Storage>* p, int64_t count, Vec v) {
  Entry<Storage> some[kLanes];
  if constexpr (std::is_same_v<Storage, Full>)
    simd::store(some, v);
  else
    Storage::narrow(some, v);
  if (count >= kLanes)
    memcpy(p, some, sizeof some);
  else if (count == 1)
    *p = some[0];
  else
    memcpy(p, some, count * sizeof *p);
}

}  // namespace mmm
