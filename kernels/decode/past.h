// The keys or the values of one layer of a cache, and the step that adds a few tokens to them.
//
//   data[head][capacity][width]    of which the first `length` positions count, the new ones too
#pragma once

#include "decode/entries.h"
#include "step.h"

namespace mmm {

// A number that each call gives anew, in a slot of its table of addresses.
struct Count {
  const char* slot;
  MMM_FIELDS(Count, slot)
  operator int64_t() const { return reinterpret_cast<intptr_t>(slot); }
};

struct Past {
  void* data;
  mmm_storage storage;
  int64_t heads, width;
  Count capacity, length;
  MMM_FIELDS(Past, data, storage, heads, width, capacity, length)

  template <class Storage>
  Entry<Storage>* at(int64_t head, int64_t position) const {
    return static_cast<Entry<Storage>*>(data) + (head * capacity + position) * width;
  }
};

namespace append {

struct Append {
  Past past;
  int64_t tokens;
  const float* states;  // [head][token][width]
  MMM_FIELDS(Append, past, tokens, states)
};

inline void run(const Append& step, int64_t, Scratch) {
  const Past past = step.past;
  const int64_t count = step.tokens * past.width;
  with_unscaled(past.storage, [&](auto storage) {
    using Storage = decltype(storage);
    for (int64_t head = 0; head < past.heads; ++head)
      for (int64_t i = 0; i < count; i += kLanes)
        narrow_up_to<Storage>(past.at<Storage>(head, past.length - step.tokens) + i, count - i,
                              widen_up_to<Full>(step.states + head * count + i, count - i));
  });
}

inline int64_t tasks(const Append&) { return 1; }
inline int64_t scratch_bytes(const Append&) { return 0; }

inline const Register<tasks, run, scratch_bytes> kAppend("append");

}  // namespace append
}  // namespace mmm
