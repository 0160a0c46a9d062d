// One call of a program. Each job is copied, bound to the call's addresses and run. How far the
// call has come is kept in the workspace's header, so that it can pause.
#pragma once

#include "io/stack.h"
#include "phase.h"
#include "scan/sample.h"

namespace mmm {

inline bool is_known(const Job& job) {
  const auto below = [](int64_t value, int64_t end) { return 0 <= value && value < end; };
  bool known = below(job.activation, MMM_RELU2 + 1);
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
    deadline_ = now_nanoseconds() + kSliceNanoseconds;
    return program_.stack.rank ? resume_stack() : resume_jobs();
  }

 private:
  struct Progress {
    int64_t job, status;
    bool in_job;
    int64_t product, next_thread;  // of a stack
  };

  int64_t resume_jobs() {
    for (; progress_.job < program_.count; ++progress_.job) {
      Job job = program_.jobs[progress_.job];
      if (!is_known(job)) return MMM_UNKNOWN;
      bind(job);
      const Team team{program_, workspace_ + MMM_HEADER_BYTES, deadline_};
      const bool done = run_slice(job, team, progress_.in_job);
      progress_.status |= job.status;
      progress_.in_job = !done;
      if (!done) return MMM_PAUSED;
    }
    return progress_.status;
  }

  int64_t resume_stack() {
    for (int64_t j = 0; j < program_.count; ++j)
      if (!is_known(program_.jobs[j])) return MMM_UNKNOWN;
    progress_.next_thread = 0;
    if (program_.stack_threads == 1)
      run_products();
    else
      program_.parallel([](void* call) { Call(*static_cast<Call*>(call)).run_products(); }, this,
                        program_.team ? program_.team : program_.stack_threads, 0);
    return progress_.product < stack_size(program_.stack) ? int64_t{MMM_PAUSED} : progress_.status;
  }

  // Each thread does this in a copy of the Call, whose buffers it moves to its own.
  void run_products() {
    const int64_t thread = __atomic_fetch_add(&progress_.next_thread, 1, __ATOMIC_RELAXED);
    if (thread >= program_.stack_threads) return;
    const simd::FloatModeScope same_rounding(mode_);
    char* const memory = workspace_ + MMM_HEADER_BYTES + thread * program_.scratch_bytes;
    slots_[MMM_BUFFERS] += thread * program_.buffer_bytes;
    const int64_t size = stack_size(program_.stack);
    do {
      const int64_t product = __atomic_fetch_add(&progress_.product, 1, __ATOMIC_RELAXED);
      if (product >= size) return;
      for (int64_t j = 0; j < program_.count; ++j) {
        Job job = program_.jobs[j];
        const int a_side = slot_of(job.a.data) == MMM_B;  // if the product runs transposed
        bind(job);
        move_to(program_.stack, product, a_side, job.a);
        move_to(program_.stack, product, !a_side, job.b);
        move_to(program_.stack, product, 2, job.c);
        run_alone(job, {memory, memory + program_.scratch_bytes});
        if (job.status) __atomic_fetch_or(&progress_.status, job.status, __ATOMIC_RELAXED);
      }
    } while (now_nanoseconds() < deadline_);
  }

  static int64_t slot_of(const void* pointer) {
    return reinterpret_cast<uintptr_t>(pointer) >> MMM_SLOT_SHIFT;
  }

  template <class T>
  void bind(T*& pointer) const {
    const uintptr_t bits = reinterpret_cast<uintptr_t>(pointer);
    const uintptr_t base = reinterpret_cast<uintptr_t>(slots_[slot_of(pointer)]);
    pointer = reinterpret_cast<T*>(base + bits % (uintptr_t{1} << MMM_SLOT_SHIFT));
  }

  void bind(Matrix& x) const {
    bind(x.data);
    bind(x.scales);
    bind(x.keep);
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
  char* slots_[MMM_SCALES + 1];
  const simd::FloatMode mode_ = simd::float_mode();
  int64_t deadline_ = 0;
};

}  // namespace mmm
