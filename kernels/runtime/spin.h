// Waiting for another thread: spinning for as long as that is cheaper, and then sleeping.
#pragma once

#include <limits.h>
#include <linux/futex.h>
#include <sched.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

namespace mmm {

// Long enough to bridge the Python between two products, short enough to leave the cores to
// numpy's and PyTorch's pools. Waking a sleeper takes about 50 microseconds.
inline constexpr int64_t kSpinNanoseconds = 200'000;

// Bytes between words that different threads write. CPUs fetch cache lines in pairs.
inline constexpr int kApart = 128;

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

// It may return sooner.
inline void sleep_while(int32_t& word, int32_t value) {
  syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, value, nullptr);
}

inline void wake_all(int32_t& word) { syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, INT_MAX); }

}  // namespace mmm
