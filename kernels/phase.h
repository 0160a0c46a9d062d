// Runs the tasks of two steps that do not depend on each other. Threads claim tasks as they come
// free, so a slow or missing thread costs only its share. No task is claimed after the deadline;
// job.next_task then says where to go on.
#pragma once

#include <time.h>

#include "simd/float_mode.h"
#include "step.h"

namespace mmm {

struct Step {
  int64_t (*tasks)(const Job&);
  void (*run)(Job&, int64_t task, Scratch);
};

inline constexpr Step kNoStep{[](const Job&) { return int64_t{0}; }, nullptr};

inline int64_t now_nanoseconds() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return now.tv_sec * 1'000'000'000 + now.tv_nsec;
}

class Phase {
 public:
  Phase(Job& job, Step first, Step second, int64_t begin, int64_t deadline)
      : job_(job),
        first_(first),
        second_(second),
        begin_(begin),
        middle_(begin + first.tasks(job)),
        end_(middle_ + second.tasks(job)),
        deadline_(deadline) {}

  int64_t end() const { return end_; }

  // Returns whether every task is done.
  bool run() {
    next_ = job_.next_task;
    if (next_ >= end_) return true;
    const int64_t threads = min(job_.threads, end_ - next_);
    if (threads > 1)
      job_.parallel([](void* phase) { static_cast<Phase*>(phase)->work(); }, this,
                    job_.team ? job_.team : threads, 0);
    else
      work();
    job_.next_task = min(next_, end_);
    return next_ >= end_;
  }

 private:
  void work() {
    const int64_t seat = __atomic_fetch_add(&joined_, 1, __ATOMIC_RELAXED);
    if (seat >= job_.threads) return;
    const simd::FloatMode own_mode = simd::float_mode();
    simd::set_float_mode(mode_);
    char* memory = job_.scratch + seat * job_.scratch_bytes;
    const Scratch scratch{memory, memory + job_.scratch_bytes};
    do {
      const int64_t task = __atomic_fetch_add(&next_, 1, __ATOMIC_RELAXED);
      if (task >= end_) break;
      if (task < middle_)
        first_.run(job_, task - begin_, scratch);
      else
        second_.run(job_, task - middle_, scratch);
    } while (now_nanoseconds() < deadline_);
    simd::set_float_mode(own_mode);
  }

  Job& job_;
  const Step first_, second_;
  const int64_t begin_, middle_, end_, deadline_;
  const simd::FloatMode mode_ = simd::float_mode();  // helpers round as the caller does
  alignas(kCacheLine) int64_t next_ = 0;
  int64_t joined_ = 0;
};

}  // namespace mmm
