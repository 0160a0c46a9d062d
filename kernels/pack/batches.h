// Sorts the picks of a gathered product by the matrix that they meet. A pick is an entry of the
// index: it has a row of C to itself, and `repeats` picks in a row share a row of A.
//
// A matrix's picks are cut into even batches, each of which is one product. There is a plan for
// each of a few heights, and a batch takes the lowest that holds it. It is one task.
//
//   table   count, picked[picks], a_rows[picks], c_rows[picks], and Batch[count]
#pragma once

#include "step.h"

namespace mmm::batches {

struct Batch {
  int64_t matrix, plan;
  Range picks;  // in sorted order
  double end;   // its cost, and that of all before it
};

class Table {
 public:
  Table(void* start, int64_t picks) : words_(static_cast<int64_t*>(start)), picks_(picks) {}

  int64_t& count() const { return *words_; }
  int64_t* picked() const { return words_ + 1; }
  int64_t* a_rows() const { return picked() + picks_; }
  int64_t* c_rows() const { return a_rows() + picks_; }
  Batch* batches() const { return reinterpret_cast<Batch*>(c_rows() + picks_); }

 private:
  int64_t* const words_;
  const int64_t picks_;
};

struct Batching {
  int64_t picks, repeats, matrices;
  const void* index;      // a pick that is out of range is left out, and reported
  int64_t index_is_real;  // or else it is of int64
  int64_t plans;
  int64_t heights[MMM_MAX_PLANS];  // which rise
  double costs[MMM_MAX_PLANS];     // of a batch of that height
  void* table;
  int64_t* status;
  MMM_FIELDS(Batching, picks, repeats, matrices, index, index_is_real, plans, heights, costs, table,
             status)
};

// -1 if there is none.
inline int64_t matrix_of(const Batching& step, int64_t pick) {
  if (step.index_is_real) {
    const Real found = static_cast<const Real*>(step.index)[pick];
    return found >= 0 && double{found} < double(step.matrices) ? int64_t(found) : -1;
  }
  const int64_t found =
      __atomic_load_n(static_cast<const int64_t*>(step.index) + pick, __ATOMIC_RELAXED);
  return uint64_t(found) < uint64_t(step.matrices) ? found : -1;
}

inline Batch batch_of(const Batching& step, int64_t matrix, Range picks, double start) {
  int64_t plan = 0;
  while (step.heights[plan] < picks.size) ++plan;
  double cost = step.costs[plan];
  if (plan)
    cost -= (cost - step.costs[plan - 1]) * (step.heights[plan] - picks.size) /
            (step.heights[plan] - step.heights[plan - 1]);
  return {matrix, plan, picks, start + cost};
}

inline void run(const Batching& step, int64_t, Scratch scratch) {
  const Table table(step.table, step.picks);
  int64_t* const next = scratch.take<int64_t>(step.matrices);  // counts, and then places
  memset(next, 0, step.matrices * sizeof *next);

  // The index is read once, since another thread may be writing to it.
  int64_t* const picked = table.picked();
  for (int64_t pick = 0; pick < step.picks; ++pick)
    if ((picked[pick] = matrix_of(step, pick)) >= 0) ++next[picked[pick]];

  int64_t count = 0, sorted = 0;
  double cost = 0;
  for (int64_t matrix = 0; matrix < step.matrices; ++matrix) {
    int64_t left = std::exchange(next[matrix], sorted);
    if (!left) continue;
    for (int64_t parts = ceil_div(left, step.heights[step.plans - 1]); parts; --parts) {
      const int64_t size = ceil_div(left, parts);
      cost = (table.batches()[count++] = batch_of(step, matrix, {sorted, size}, cost)).end;
      sorted += size;
      left -= size;
    }
  }
  table.count() = count;
  if (sorted < step.picks) __atomic_fetch_or(step.status, MMM_OVERFLOWED, __ATOMIC_RELAXED);

  for (int64_t row = 0, pick = 0; pick < step.picks; ++row)
    for (const int64_t end = pick + step.repeats; pick < end; ++pick) {
      if (picked[pick] < 0) continue;
      const int64_t place = next[picked[pick]]++;
      table.a_rows()[place] = row;
      table.c_rows()[place] = pick;
    }
}

inline int64_t tasks(const Batching&) { return 1; }
inline int64_t scratch_bytes(const Batching& step) { return step.matrices * sizeof(int64_t); }

inline const Register<tasks, run, scratch_bytes> kBatches("batches");

}  // namespace mmm::batches
