// Writes a byte to each page of a result that later steps overwrite. The system clears a new page
// when it is first written, and a huge one spans many tiles. Left to a kernel, that would hold up
// all the threads that start on those tiles; here each page is one thread's.
#pragma once

#include "step.h"

namespace mmm::pages {

inline constexpr int64_t kSmallPage = 4096, kHugePage = 2 << 20;

struct Pages {
  char* data;
  int64_t bytes;
  MMM_FIELDS(Pages, data, bytes)
};

// The most huge pages that it can lie on.
inline int64_t tasks(const Pages& p) { return ceil_div(p.bytes, kHugePage) + 1; }

inline void run(const Pages& p, int64_t task, Scratch) {
  const int64_t first = task * kHugePage - int64_t(reinterpret_cast<uintptr_t>(p.data) % kHugePage);
  for (int64_t at = first; at < min(first + kHugePage, p.bytes); at += kSmallPage)
    if (at + kSmallPage > 0) p.data[max(at, 0)] = 0;
}

inline int64_t scratch_bytes(const Pages&) { return 0; }

inline const Register<tasks, run, scratch_bytes> kPages("pages");

}  // namespace mmm::pages
