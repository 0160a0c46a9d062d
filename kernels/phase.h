// Runs a job's steps on its threads. Each thread has a seat: a piece of scratch, and a share of
// each step's tasks. It does its own share first and then helps with the others, so a slow or
// missing thread costs little. A thread returns to the seat it had, so the rows that it multiplies
// are mostly those that it packed, and lie in its own cache.
//
// No task is claimed after the deadline; the seats then say where to go on.
#pragma once

#include <pthread.h>
#include <time.h>

#include "simd/float_mode.h"
#include "step.h"

namespace mmm {

struct Step {
  int64_t (*tasks)(const Job&);
  void (*run)(Job&, int64_t task, Scratch);
};

inline constexpr Step kNoStep{[](const Job&) { return int64_t{0}; }, nullptr};

// Pack A, pack B, and the main step.
inline constexpr int kSteps = 3;

// The first cache line of each thread's scratch.
struct Seat {
  int64_t claimed[kSteps];
  uintptr_t last_thread;  // only a hint: it may be left from any earlier use of this memory
  bool taken;
};

inline Seat& seat_at(const Job& job, int64_t index) {
  return *reinterpret_cast<Seat*>(job.scratch + index * job.scratch_bytes);
}

inline int64_t now_nanoseconds() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return now.tv_sec * 1'000'000'000 + now.tv_nsec;
}

// Steps that do not depend on each other.
class Phase {
 public:
  Phase(Job& job, const Step* steps, Range own, int64_t deadline)
      : job_(job), steps_(steps), own_(own), deadline_(deadline) {}

  // Returns whether every task is done.
  bool run() {
    for (int64_t s = own_.first; s < own_.end(); ++s) tasks_[s] = steps_[s].tasks(job_);
    for (int64_t seat = 0; seat < job_.threads; ++seat) seat_at(job_, seat).taken = false;
    const int64_t threads = min(job_.threads, tasks_left());
    if (threads > 1)
      job_.parallel([](void* phase) { static_cast<Phase*>(phase)->work(); }, this,
                    job_.team ? job_.team : threads, 0);
    else if (threads)
      work();
    return tasks_left() == 0;
  }

 private:
  Range share(int64_t step, int64_t seat) const {
    const int64_t first = ceil_div(tasks_[step] * seat, job_.threads);
    return {first, ceil_div(tasks_[step] * (seat + 1), job_.threads) - first};
  }

  int64_t tasks_left() const {
    int64_t left = 0;
    for (int64_t seat = 0; seat < job_.threads; ++seat)
      for (int64_t s = own_.first; s < own_.end(); ++s)
        left += max(0, share(s, seat).size - seat_at(job_, seat).claimed[s]);
    return left;
  }

  // Returns -1 if all are taken.
  int64_t take_seat() const {
    const uintptr_t self = uintptr_t(pthread_self());
    for (const bool any : {false, true})
      for (int64_t index = 0; index < job_.threads; ++index) {
        Seat& seat = seat_at(job_, index);
        if (!any && __atomic_load_n(&seat.last_thread, __ATOMIC_RELAXED) != self) continue;
        if (__atomic_exchange_n(&seat.taken, true, __ATOMIC_RELAXED)) continue;
        __atomic_store_n(&seat.last_thread, self, __ATOMIC_RELAXED);
        return index;
      }
    return -1;
  }

  void run_shares(int64_t own_seat) const {
    char* memory = reinterpret_cast<char*>(&seat_at(job_, own_seat));
    const Scratch scratch{memory + kCacheLine, memory + job_.scratch_bytes};
    for (int64_t turn = 0; turn < job_.threads; ++turn) {
      const int64_t seat = (own_seat + turn) % job_.threads;
      for (int64_t s = own_.first; s < own_.end(); ++s) {
        const Range tasks = share(s, seat);
        int64_t* const claimed = &seat_at(job_, seat).claimed[s];
        while (__atomic_load_n(claimed, __ATOMIC_RELAXED) < tasks.size) {
          const int64_t index = __atomic_fetch_add(claimed, 1, __ATOMIC_RELAXED);
          if (index >= tasks.size) break;
          steps_[s].run(job_, tasks.first + index, scratch);
          if (now_nanoseconds() >= deadline_) return;
        }
      }
    }
  }

  void work() const {
    const int64_t seat = take_seat();
    if (seat < 0) return;
    const simd::FloatMode own_mode = simd::float_mode();
    simd::set_float_mode(mode_);
    run_shares(seat);
    simd::set_float_mode(own_mode);
  }

  Job& job_;
  const Step* const steps_;
  const Range own_;
  const int64_t deadline_;
  const simd::FloatMode mode_ = simd::float_mode();  // helpers round as the caller does
  int64_t tasks_[kSteps];
};

// Returns whether the job is done.
inline bool run_slice(Job& job, const Step (&steps)[kSteps]) {
  if (!job.started)
    for (int64_t seat = 0; seat < job.threads; ++seat)
      memset(seat_at(job, seat).claimed, 0, sizeof(Seat::claimed));
  job.started = true;
  const int64_t deadline = now_nanoseconds() + kSliceNanoseconds;
  return Phase(job, steps, {0, 2}, deadline).run() && Phase(job, steps, {2, 1}, deadline).run();
}

}  // namespace mmm
