// One thread's walk through a program's steps. A phase is a step that waits, and those after it
// that do not. Each seat has a share of every step's tasks. A thread does its own shares of a phase
// first and then helps with the others, so a slow or missing thread costs little.
//
// There is no barrier, since a thread may come late or never: a phase opens once the count of
// finished tasks reaches its first. Seats are in groups, which count for themselves, so that no
// cache line is written by more threads than a group has, or than there are groups. No task is
// claimed after the deadline, and the seats then say where to go on.
#pragma once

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
        seat_(seat),
        seats_(program.busy_threads) {}

  void work() {
    if (program_.stack.rank) return work_on_stack();
    for (Phase phase = Phase::from(program_.steps, program_); phase;
         phase = Phase::from(phase.end, program_)) {
      if (done() >= phase.end_task()) continue;
      if (!wait_for(phase.first_task())) return;
      if (run_phase(phase)) continue;
      __atomic_store_n(&progress_.pausing, true, __ATOMIC_SEQ_CST);
      return wake_sleepers();
    }
  }

 private:
  // A stack is one phase, whose tasks are whole products.
  void work_on_stack() {
    bindings_.buffers += seat_ * program_.buffer_bytes;
    bindings_.stack = program_.stack;
    mmm_step products{};
    products.end_task = stack_size(program_.stack);
    run_phase({&products, &products + 1});
  }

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
        sleep_while(progress_.alarms, alarms);
      __atomic_sub_fetch(&progress_.sleepers, 1, __ATOMIC_SEQ_CST);
    }
    return done() >= tasks;
  }

  void wake_sleepers() const {
    if (!__atomic_load_n(&progress_.sleepers, __ATOMIC_SEQ_CST)) return;
    __atomic_add_fetch(&progress_.alarms, 1, __ATOMIC_SEQ_CST);
    wake_all(progress_.alarms);
  }

  // The tasks of a step that these seats have.
  Range share(const mmm_step& step, Range seats) const {
    const int64_t tasks = step.end_task - step.first_task;
    if (seats.size == seats_) return {step.first_task, tasks};
    const int64_t before = ceil_div(tasks * seats.first, seats_);
    return {step.first_task + before, ceil_div(tasks * seats.end(), seats_) - before};
  }

  // Returns -1 if none is left. Numbers only grow, so no seat is ever reset for a later step.
  static int64_t claim(Seat& seat, Range tasks) {
    if (!tasks.size) return -1;
    int64_t next = __atomic_load_n(&seat.next_task, __ATOMIC_RELAXED);
    while (max(next, tasks.first) < tasks.end()) {
      const int64_t task = max(next, tasks.first);
      if (__atomic_compare_exchange_n(&seat.next_task, &next, task + 1, true, __ATOMIC_RELAXED,
                                      __ATOMIC_RELAXED))
        return task;
    }
    return -1;
  }

  void run(const mmm_step* step, int64_t task) {
    const Scratch scratch = workspace_.scratch(seat_);
    if (program_.stack.rank) {
      bindings_.product = task;
      return run_alone(program_.steps, program_.steps + program_.count, bindings_, bound_, scratch);
    }
    const bool is_bound = std::exchange(bound_step_, step) == step;
    if (step->followers) return run_alone(step, after(step), bindings_, bound_, scratch);
    if (!is_bound) kind_of(*step).bind(step->parameters, bindings_, bound_);
    kind_of(*step).run(bound_, task - step->first_task, scratch);
  }

  // Returns false if the deadline came first.
  bool run_shares(Phase phase, Range seats, int64_t& finished) {
    int64_t* const times = program_.task_nanoseconds;
    for (int64_t turn = 0; turn < seats.size; ++turn) {
      const int64_t seat = seats.first + (seat_ % kGroupSeats + turn) % seats.size;
      for (const mmm_step* step = phase.first; step < phase.end; step = after(step)) {
        const Range tasks = share(*step, {seat, 1});
        for (int64_t task; (task = claim(workspace_.seat(seat), tasks)) >= 0;) {
          const int64_t start = times ? now_nanoseconds(CLOCK_MONOTONIC) : 0;
          run(step, task);
          if (times) times[task] = now_nanoseconds(CLOCK_MONOTONIC) - start;
          ++finished;
          if (deadline_.has_passed()) return false;
        }
      }
    }
    return true;
  }

  // Of a group's tasks. Whoever finishes the last of them adds them all to the call's count.
  void count(Phase phase, Range seats, int64_t tasks, int64_t finished) const {
    if (seats.size < seats_) {
      int64_t& of_group = workspace_.seat(seats.first).group_finished;
      if (__atomic_add_fetch(&of_group, finished, __ATOMIC_ACQ_REL) < tasks) return;
      __atomic_store_n(&of_group, 0, __ATOMIC_RELAXED);
      finished = tasks;
    }
    if (__atomic_add_fetch(&progress_.done, finished, __ATOMIC_SEQ_CST) == phase.end_task())
      wake_sleepers();
  }

  // Returns false if the deadline came first.
  bool run_phase(Phase phase) {
    const int64_t groups = ceil_div(seats_, kGroupSeats);
    for (int64_t turn = 0; turn < groups && (!turn || done() < phase.end_task()); ++turn) {
      const Range seats = piece((seat_ / kGroupSeats + turn) % groups, kGroupSeats, seats_);
      int64_t &claimed = workspace_.seat(seats.first).group_claimed, tasks = 0, finished = 0;
      for (const mmm_step* step = phase.first; step < phase.end; step = after(step))
        tasks += share(*step, seats).size;
      const auto is_claimed = [&] {
        return groups > 1 && __atomic_load_n(&claimed, __ATOMIC_RELAXED) >= phase.end_task();
      };
      if (!tasks || is_claimed()) continue;
      const bool in_time = run_shares(phase, seats, finished);
      if (finished) count(phase, seats, tasks, finished);
      if (!in_time) return false;
      if (groups > 1 && !is_claimed())
        __atomic_store_n(&claimed, phase.end_task(), __ATOMIC_RELAXED);
    }
    return true;
  }

  const Program& program_;
  const Workspace workspace_;
  Progress& progress_;
  Bindings bindings_;
  const Deadline deadline_;
  const int64_t seat_, seats_;
  const mmm_step* bound_step_ = nullptr;
  Bound bound_;
};

}  // namespace mmm
