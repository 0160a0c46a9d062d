// One call of a program. Each job is copied, bound to the call's addresses and run. How far the
// call has come is kept in the workspace's header, so that it can pause.
#pragma once

#include "phase.h"
#include "scan/sample.h"

namespace mmm {

inline bool is_known(const Job& job) {
  const auto below = [](int64_t value, int64_t end) { return 0 <= value && value < end; };
  bool known = below(job.activation, MMM_GELU_TANH + 1);
  for (const int64_t step : {job.pack_a, job.pack_b, job.step}) known &= below(step, step_count);
  for (const Matrix* x : {&job.a, &job.b, &job.c}) known &= below(x->mask, MMM_TOP_OF_COLUMNS + 1);
  for (const int64_t storage : {job.a.storage, job.b.storage, job.c.storage, job.bias_storage})
    known &= below(storage, kNarrows ? MMM_INT8 + 1 : 1);
  return known;
}

// What each thread needs for the neediest step.
inline int64_t scratch_bytes(const Program& program) {
  constexpr int64_t kPage = 4096;  // one more holds the thread's slot, and what take() rounds up
  int64_t most = 0;
  for (const Job* job = program.jobs; job < program.jobs + program.count; ++job)
    for (const int64_t step : {job->pack_a, job->pack_b, job->step})
      if (step && is_known(*job)) most = max(most, steps[step].scratch_bytes(*job));
  return round_up(most, kPage) + kPage;
}

class Call {
 public:
  explicit Call(const mmm_call& call)
      : program_(*call.program),
        workspace_(call.workspace),
        progress_(*reinterpret_cast<Progress*>(call.workspace)),
        slots_{
            nullptr,    call.workspace + program_.buffers_offset, call.a, call.b, call.c, call.bias,
            call.scales} {}

  int64_t start() {
    if (program_.key) {
      mmm_sampling sampling = program_.sampling;
      mmm_estimate estimate;
      bind(sampling.a);
      bind(sampling.b);
      sample::estimate(sampling, estimate);
      if (estimate.key != program_.key) return estimate.key;
    }
    progress_ = {};
    return resume();
  }

  int64_t resume() {
    const int64_t deadline = now_nanoseconds() + kSliceNanoseconds;
    for (; progress_.job < program_.count; ++progress_.job) {
      Job job = program_.jobs[progress_.job];
      if (!is_known(job)) return MMM_UNKNOWN;
      bind(job);
      const Team team{program_, workspace_ + MMM_HEADER_BYTES, deadline};
      const bool done = run_slice(job, team, progress_.in_job);
      progress_.status |= job.status;
      progress_.in_job = !done;
      if (!done) return MMM_PAUSED;
    }
    return progress_.status;
  }

 private:
  struct Progress {
    int64_t job, status;
    bool in_job;
  };

  template <class T>
  void bind(T*& pointer) const {
    const uintptr_t bits = reinterpret_cast<uintptr_t>(pointer);
    const uintptr_t base = reinterpret_cast<uintptr_t>(slots_[bits >> MMM_SLOT_SHIFT]);
    pointer = reinterpret_cast<T*>(base + bits % (uintptr_t{1} << MMM_SLOT_SHIFT));
  }

  void bind(Matrix& x) const {
    bind(x.data);
    bind(x.scales);
  }

  void bind(Job& job) const {
    for (Matrix* x : {&job.a, &job.b, &job.c}) bind(*x);
    for (mmm_packed* x : {&job.packed_a, &job.packed_b})
      for (void** array : {&x->values, &x->index, &x->counts}) bind(*array);
    bind(job.bias);
  }

  const Program& program_;
  char* const workspace_;
  Progress& progress_;
  char* const slots_[MMM_SCALES + 1];
};

}  // namespace mmm
