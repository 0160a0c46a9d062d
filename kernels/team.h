// One thread's walk through a program's steps. A phase is a step that waits, and those after it
// that do not. Each seat has a share of every step's tasks. A thread does its own shares of a phase
// first and then helps with the others, so a slow or missing thread costs little.
//
// There is no barrier, since a thread may come late or never: a phase opens once the count of
// finished tasks reaches its first. No task is claimed after the deadline, and the seats then say
// where to go on.
#pragma once

#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "workspace.h"

namespace mmm {

struct Phase {
  const mmm_step *first, *end;

  static Phase from(const mmm_step* first, const Program& program) {
    const mmm_step *const last = program.steps + program.count, *end = first;
    while (end < last && (end == first || !end->waits)) end = after(end);
    return {first, end};
  }

  explicit operator bool() const { return first < end; }
  int64_t first_task() const { return first->first_task; }
  int64_t end_task() const { return end[-1].end_task; }
};

class TeamMember {
 public:
  TeamMember(const Program& program, Workspace workspace, const Bindings& bindings,
             Deadline deadline, int64_t seat)
      : program_(program),
        workspace_(workspace),
        progress_(workspace.progress()),
        bindings_(bindings),
        deadline_(deadline),
        seat_(seat) {}

  void work() {
    for (Phase phase = Phase::from(program_.steps, program_); phase;
         phase = Phase::from(phase.end, program_)) {
      if (done() >= phase.end_task()) continue;
      if (!wait_for(phase.first_task())) return;
      int64_t finished = 0;
      const bool in_time = run_shares(phase, finished);
      const int64_t total = __atomic_add_fetch(&progress_.done, finished, __ATOMIC_SEQ_CST);
      if (!in_time) __atomic_store_n(&progress_.pausing, true, __ATOMIC_SEQ_CST);
      if (!in_time || total == phase.end_task()) wake_sleepers();
      if (!in_time) return;
    }
  }

 private:
  int64_t done() const { return __atomic_load_n(&progress_.done, __ATOMIC_SEQ_CST); }

  // Returns false if the call pauses instead.
  bool wait_for(int64_t tasks) const {
    const auto is_over = [&] {
      return done() >= tasks || __atomic_load_n(&progress_.pausing, __ATOMIC_SEQ_CST);
    };
    if (!spin_until(false, is_over)) {
      __atomic_add_fetch(&progress_.sleepers, 1, __ATOMIC_SEQ_CST);
      for (int32_t alarms;
           alarms = __atomic_load_n(&progress_.alarms, __ATOMIC_SEQ_CST), !is_over();)
        syscall(SYS_futex, &progress_.alarms, FUTEX_WAIT_PRIVATE, alarms, nullptr);
      __atomic_sub_fetch(&progress_.sleepers, 1, __ATOMIC_SEQ_CST);
    }
    return done() >= tasks;
  }

  void wake_sleepers() const {
    if (!__atomic_load_n(&progress_.sleepers, __ATOMIC_SEQ_CST)) return;
    __atomic_add_fetch(&progress_.alarms, 1, __ATOMIC_SEQ_CST);
    syscall(SYS_futex, &progress_.alarms, FUTEX_WAKE_PRIVATE, INT_MAX);
  }

  int64_t share_start(const mmm_step& step, int64_t seat) const {
    return step.first_task + ceil_div((step.end_task - step.first_task) * seat, program_.threads);
  }

  // Returns -1 if none is left. Numbers only grow, so no seat is ever reset for a later step.
  static int64_t claim(Seat& seat, int64_t first, int64_t end) {
    int64_t next = __atomic_load_n(&seat.next_task, __ATOMIC_RELAXED);
    while (max(next, first) < end) {
      const int64_t task = max(next, first);
      if (__atomic_compare_exchange_n(&seat.next_task, &next, task + 1, true, __ATOMIC_RELAXED,
                                      __ATOMIC_RELAXED))
        return task;
    }
    return -1;
  }

  void run(const mmm_step* step, int64_t task) {
    const Scratch scratch = workspace_.scratch(seat_);
    const bool is_bound = std::exchange(bound_step_, step) == step;
    if (step->followers) return run_alone(step, after(step), bindings_, bound_, scratch);
    if (!is_bound) kind_of(*step).bind(step->parameters, bindings_, bound_);
    kind_of(*step).run(bound_, task, scratch);
  }

  // Returns false if the deadline came first.
  bool run_shares(Phase phase, int64_t& finished) {
    for (int64_t turn = 0; turn < program_.threads; ++turn) {
      const int64_t seat = (seat_ + turn) % program_.threads;
      for (const mmm_step* step = phase.first; step < phase.end; step = after(step)) {
        const int64_t first = share_start(*step, seat), end = share_start(*step, seat + 1);
        for (int64_t task; (task = claim(workspace_.seat(seat), first, end)) >= 0;) {
          run(step, task - step->first_task);
          ++finished;
          if (deadline_.has_passed()) return false;
        }
      }
    }
    return true;
  }

  const Program& program_;
  const Workspace workspace_;
  Progress& progress_;
  const Bindings& bindings_;
  const Deadline deadline_;
  const int64_t seat_;
  const mmm_step* bound_step_ = nullptr;
  Bound bound_;
};

}  // namespace mmm
