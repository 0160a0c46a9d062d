// The memory of one call:
//
//   Progress                  how far the call has come, so that it can pause
//   scratch[threads]          each starts with a Seat
//   buffers[1 or threads]     what steps leave for later ones; for a stack, once for each thread
#pragma once

#include "runtime/spin.h"
#include "step.h"

namespace mmm {

inline constexpr int64_t kPage = 4096;

inline constexpr int64_t kGroupSeats = 8;

struct Progress {
  int64_t done;  // tasks
  bool pausing;
  int32_t sleepers, alarms;
  alignas(kApart) int64_t status;
};

// Thread number i always has seat i, so the rows that it multiplies are mostly those that it
// packed, and lie in its own cache.
struct Seat {
  alignas(kApart) int64_t next_task;  // of this seat's shares, those before it are claimed
  // Only in the first seat of a group.
  alignas(kApart) int64_t group_finished;  // of its tasks in the open phase
  alignas(kApart) int64_t group_claimed;   // a hint: all its tasks before this one are claimed
};

class Workspace {
 public:
  Workspace(const Program& program, char* start) : program_(program), start_(start) {}

  static int64_t bytes(const Program& program) {
    return kPage + program.busy_threads * program.scratch_bytes +
           (program.stack.rank ? program.busy_threads : 1) * program.buffer_bytes;
  }

  Progress& progress() const { return *reinterpret_cast<Progress*>(start_); }
  Seat& seat(int64_t index) const { return *reinterpret_cast<Seat*>(memory(index)); }
  Scratch scratch(int64_t index) const { return {memory(index) + sizeof(Seat), memory(index + 1)}; }
  char* buffers() const { return memory(program_.busy_threads); }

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
