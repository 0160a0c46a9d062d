// The memory of one call:
//
//   Progress                  how far the call has come, so that it can pause
//   scratch[threads]          each starts with a Seat
//   buffers[1 or threads]     what steps leave for later ones; for a stack, once for each thread
#pragma once

#include <pthread.h>

#include <initializer_list>

#include "runtime/spin.h"
#include "step.h"

namespace mmm {

inline constexpr int64_t kPage = 4096;

struct Progress {
  int64_t status;
  int64_t done;  // the tasks that are finished, or the products of a stack that are claimed
  bool pausing;
  int32_t sleepers, alarms;
};

// What a thread holds while it works on a call.
struct Seat {
  int64_t next_task;      // of this seat's shares, those before it are claimed
  uintptr_t last_thread;  // only a hint: it may be left from any earlier use of this memory
  bool taken;
};

class Workspace {
 public:
  Workspace(const Program& program, char* start) : program_(program), start_(start) {}

  static int64_t bytes(const Program& program) {
    return kPage + program.threads * program.scratch_bytes +
           (program.stack.rank ? program.threads : 1) * program.buffer_bytes;
  }

  Progress& progress() const { return *reinterpret_cast<Progress*>(start_); }
  Seat& seat(int64_t index) const { return *reinterpret_cast<Seat*>(memory(index)); }
  Scratch scratch(int64_t index) const { return {memory(index) + kCacheLine, memory(index + 1)}; }
  char* buffers() const { return memory(program_.threads); }

  // A thread returns to the seat it had, so the rows that it multiplies are mostly those that it
  // packed, and lie in its own cache. Returns -1 if all are taken.
  int64_t take_seat() const {
    const uintptr_t self = uintptr_t(pthread_self());
    for (const bool any : {false, true})
      for (int64_t index = 0; index < program_.threads; ++index) {
        Seat& own = seat(index);
        if (!any && __atomic_load_n(&own.last_thread, __ATOMIC_RELAXED) != self) continue;
        if (__atomic_exchange_n(&own.taken, true, __ATOMIC_RELAXED)) continue;
        __atomic_store_n(&own.last_thread, self, __ATOMIC_RELAXED);
        return index;
      }
    return -1;
  }

 private:
  char* memory(int64_t index) const { return start_ + kPage + index * program_.scratch_bytes; }

  const Program& program_;
  char* const start_;
};

// The coarse clock is cheap enough to read after every task.
class Deadline {
 public:
  explicit Deadline(int64_t nanoseconds) : end_(now() + nanoseconds) {}
  bool has_passed() const { return now() >= end_; }

 private:
  static int64_t now() { return now_nanoseconds(CLOCK_MONOTONIC_COARSE); }

  const int64_t end_;
};

}  // namespace mmm
