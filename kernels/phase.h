// Runs a job's steps on its threads. Each thread has a slot: a piece of scratch, and a share of
// each step's tasks. It does its own share first and then helps with the others, so a slow or
// missing thread costs little. A thread returns to the slot it had, so the rows that it multiplies
// are mostly those that it packed, and lie in its own cache.
//
// No task is claimed after the deadline; the slots then say where to go on.
#pragma once

#include <pthread.h>
#include <time.h>

#include "simd/float_mode.h"
#include "step.h"

namespace mmm {

// Pack A, pack B, and the main step.
inline constexpr int kSteps = 3;

// The first cache line of each thread's scratch.
struct ThreadSlot {
  int64_t claimed[kSteps];
  uintptr_t last_thread;  // only a hint: it may be left from any earlier use of this memory
  bool taken;
};

// The threads of one call.
struct Team {
  const Program& program;
  char* scratch;
  int64_t deadline;

  ThreadSlot& slot(int64_t index) const {
    return *reinterpret_cast<ThreadSlot*>(scratch + index * program.scratch_bytes);
  }
};

inline int64_t now_nanoseconds() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return now.tv_sec * 1'000'000'000 + now.tv_nsec;
}

// Steps that do not depend on each other.
class Phase {
 public:
  Phase(Job& job, const Team& team, Range own)
      : job_(job), team_(team), steps_{job.pack_a, job.pack_b, job.step}, own_(own) {}

  // Returns whether every task is done.
  bool run() {
    for (int64_t s = own_.first; s < own_.end(); ++s)
      tasks_[s] = steps_[s] ? steps[steps_[s]].tasks(job_) : 0;
    for (int64_t slot = 0; slot < job_.threads; ++slot) team_.slot(slot).taken = false;
    const int64_t threads = min(job_.threads, tasks_left());
    if (threads > 1)
      team_.program.parallel([](void* phase) { static_cast<Phase*>(phase)->work(); }, this,
                             team_.program.team ? team_.program.team : threads, 0);
    else if (threads)
      work();
    return tasks_left() == 0;
  }

 private:
  Range share(int64_t step, int64_t slot) const {
    const int64_t first = ceil_div(tasks_[step] * slot, job_.threads);
    return {first, ceil_div(tasks_[step] * (slot + 1), job_.threads) - first};
  }

  int64_t tasks_left() const {
    int64_t left = 0;
    for (int64_t slot = 0; slot < job_.threads; ++slot)
      for (int64_t s = own_.first; s < own_.end(); ++s)
        left += max(0, share(s, slot).size - team_.slot(slot).claimed[s]);
    return left;
  }

  // Returns -1 if all are taken.
  int64_t take_slot() const {
    const uintptr_t self = uintptr_t(pthread_self());
    for (const bool any : {false, true})
      for (int64_t index = 0; index < job_.threads; ++index) {
        ThreadSlot& slot = team_.slot(index);
        if (!any && __atomic_load_n(&slot.last_thread, __ATOMIC_RELAXED) != self) continue;
        if (__atomic_exchange_n(&slot.taken, true, __ATOMIC_RELAXED)) continue;
        __atomic_store_n(&slot.last_thread, self, __ATOMIC_RELAXED);
        return index;
      }
    return -1;
  }

  void run_shares(int64_t own_slot) const {
    char* memory = reinterpret_cast<char*>(&team_.slot(own_slot));
    const Scratch scratch{memory + kCacheLine, memory + team_.program.scratch_bytes};
    for (int64_t turn = 0; turn < job_.threads; ++turn) {
      const int64_t slot = (own_slot + turn) % job_.threads;
      for (int64_t s = own_.first; s < own_.end(); ++s) {
        const Range tasks = share(s, slot);
        int64_t* const claimed = &team_.slot(slot).claimed[s];
        while (__atomic_load_n(claimed, __ATOMIC_RELAXED) < tasks.size) {
          const int64_t index = __atomic_fetch_add(claimed, 1, __ATOMIC_RELAXED);
          if (index >= tasks.size) break;
          steps[steps_[s]].run(job_, tasks.first + index, scratch);
          if (now_nanoseconds() >= team_.deadline) return;
        }
      }
    }
  }

  void work() const {
    const int64_t slot = take_slot();
    if (slot < 0) return;
    const simd::FloatModeScope same_rounding(mode_);
    run_shares(slot);
  }

  Job& job_;
  const Team& team_;
  const int64_t steps_[kSteps];
  const Range own_;
  const simd::FloatMode mode_ = simd::float_mode();  // helpers round as the caller does
  int64_t tasks_[kSteps];
};

inline void run_alone(Job& job, Scratch scratch) {
  for (const int64_t step : {job.pack_a, job.pack_b, job.step})
    for (int64_t task = 0, tasks = step ? steps[step].tasks(job) : 0; task < tasks; ++task)
      steps[step].run(job, task, scratch);
}

// Returns whether the job is done.
inline bool run_slice(Job& job, const Team& team, bool started) {
  if (!started)
    for (int64_t slot = 0; slot < job.threads; ++slot)
      memset(team.slot(slot).claimed, 0, sizeof(ThreadSlot::claimed));
  const bool packs = job.pack_a || job.pack_b;
  return (!packs || Phase(job, team, {0, 2}).run()) && Phase(job, team, {2, 1}).run();
}

}  // namespace mmm
