// Prepares a program, and runs one call of it. A call enters its threads once, however many steps
// it has, and again only after a pause.
#pragma once

#include "scan/sample.h"
#include "simd/float_mode.h"
#include "team.h"

namespace mmm {

inline int64_t prepare(Program& program) {
  int64_t tasks = 0, scratch_bytes = 0, widest = 0;
  const mmm_step *leader = program.steps, *const end = program.steps + program.count;
  for (mmm_step* step = program.steps; step < end; ++step) {
    if (uint64_t(step->followers) >= uint64_t(end - step)) return MMM_UNKNOWN;
    if (step == after(leader)) leader = step;
    const StepKind* kind = step_kinds;
    while (kind && strncmp(kind->name, step->name, sizeof step->name)) kind = kind->next;
    if (!kind || !kind->are_known(step->parameters, program.addresses)) return MMM_UNKNOWN;
    step->kind = kind;
    step->first_task = tasks;
    step->end_task = tasks += leader->followers ? step == leader : kind->tasks(step->parameters);
    scratch_bytes = max(scratch_bytes, kind->scratch_bytes(step->parameters));
  }
  for (Phase phase = Phase::from(program.steps, program); phase;
       phase = Phase::from(phase.end, program))
    widest = max(widest, phase.end_task() - phase.first_task());
  program.busy_threads =
      min(program.threads, program.stack.rank ? stack_size(program.stack) : widest);
  // One more page holds the thread's seat, and what take() rounds up.
  program.scratch_bytes = round_up(scratch_bytes, kPage) + kPage;
  program.workspace_bytes = Workspace::bytes(program);
  return MMM_DONE;
}

class Call {
 public:
  explicit Call(const mmm_call& call)
      : program_(*call.program),
        workspace_(program_, call.workspace),
        progress_(workspace_.progress()),
        bindings_{&progress_.status, workspace_.buffers(),
                  reinterpret_cast<char* const*>(&call + 1)},
        deadline_(program_.slice_nanoseconds) {}

  int64_t start() {
    if (program_.key) {
      mmm_sampling sampling = program_.sampling;
      mmm_estimate estimate;
      bindings_.bind(sampling);
      sample::estimate(sampling, estimate);
      if (estimate.key != program_.key) return estimate.key;
    }
    progress_ = {};
    for (int64_t index = 0; index < program_.busy_threads; ++index) {
      Seat& seat = workspace_.seat(index);
      seat.next_task = 0;
      if (index % kGroupSeats == 0) seat.group_finished = seat.group_claimed = 0;
    }
    return resume();
  }

  int64_t resume() {
    if (!program_.busy_threads) return MMM_DONE;
    progress_.pausing = false;
    const mmm_pool& pool = program_.pool;
    if (program_.busy_threads == 1)
      work(0);
    else
      pool.parallel(enter, this, pool.team ? pool.team : program_.busy_threads, 0);
    const int64_t all = program_.stack.rank ? stack_size(program_.stack)
                                            : program_.steps[program_.count - 1].end_task;
    return progress_.done < all ? int64_t{MMM_PAUSED} : progress_.status;
  }

 private:
  static void enter(void* argument) {
    const Call& call = *static_cast<const Call*>(argument);
    call.work(call.program_.pool.thread_number());
  }

  void work(int64_t seat) const {
    if (seat >= program_.busy_threads) return;
    const simd::FloatModeScope same_rounding(mode_);
    TeamMember(program_, workspace_, bindings_, deadline_, seat).work();
  }

  const Program& program_;
  const Workspace workspace_;
  Progress& progress_;
  const Bindings bindings_;
  const Deadline deadline_;
  const simd::FloatMode mode_ = simd::float_mode();  // helpers round as the caller does
};

}  // namespace mmm
