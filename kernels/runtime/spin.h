// Waiting for another thread, for as long as that is cheaper than sleeping.
#pragma once

#include <sched.h>
#include <stdint.h>
#include <time.h>

namespace mmm {

// Long enough to bridge the Python between two products, short enough to leave the cores to
// numpy's and PyTorch's pools. Waking a sleeper takes about 50 microseconds.
inline constexpr int64_t kSpinNanoseconds = 200'000;

inline int64_t now_nanoseconds(clockid_t clock) {
  timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec * 1'000'000'000 + now.tv_nsec;
}

inline void relax() {
#ifdef __aarch64__
  asm volatile("yield");
#else
  __builtin_ia32_pause();
#endif
}

// Returns whether the condition came true in time. Yielding is for when cores are short: it hands
// a whole time slice to any thread that spins here, as BLAS's do long after their product.
template <class Condition>
bool spin_until(bool yields, Condition condition) {
  if (condition()) return true;
  const int64_t deadline = now_nanoseconds(CLOCK_MONOTONIC) + kSpinNanoseconds;
  while (!condition()) {
    if (now_nanoseconds(CLOCK_MONOTONIC) > deadline) return false;
    yields ? void(sched_yield()) : relax();
  }
  return true;
}

}  // namespace mmm
