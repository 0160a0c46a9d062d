// C[pick] = A[its row] * B[its matrix], for the batches that pack/batches.h has listed. It has no
// loop of its own: a plan is an ordinary product's program, which one thread runs on a batch's rows
// where they lie. So nothing here depends on the index, and a matrix with no batch is not touched.
//
// The batches lie end to end by cost, and each task takes an equal stretch. Where that ends inside
// a batch, the batch is cut between columns.
#pragma once

#include <algorithm>

#include "io/narrow.h"
#include "job.h"
#include "pack/batches.h"

namespace mmm::gathered {

using batches::Batch, batches::Table;

// A batch is cut only at this many places in a task's stretch, since each part reads A again.
inline constexpr int kCutsPerTask = 8;

struct Gathered {
  int64_t picks, n;
  Matrix a, b;                         // b is the first matrix
  Output c;                            // not transposed; each matrix has a row of the bias
  int64_t matrix_bytes, scales_bytes;  // from one matrix to the next
  int64_t bias_itemsize;
  // For each plan. Its steps take a Job first, of which only the sizes and the buffers count.
  const Program* programs[MMM_MAX_PLANS];
  int64_t widths[MMM_MAX_PLANS];  // the most columns that it has room for: whole runs, or all
  int64_t tasks, scratch_bytes;
  void* table;
  MMM_FIELDS(Gathered, picks, n, a, b, c, matrix_bytes, scales_bytes, bias_itemsize, programs,
             widths, tasks, scratch_bytes, table)
};

struct Position {
  int64_t batch, col;
};

inline Position start_of(const Gathered& step, const Table& table, int64_t task) {
  const Batch *const first = table.batches(), *const end = first + table.count();
  const double share = end[-1].end / step.tasks, before = share * task;
  const Batch* const own =
      std::partition_point(first, end, [=](const Batch& x) { return x.end <= before; });
  if (task == step.tasks || own == end) return {table.count(), 0};

  const double start = own == first ? 0 : own[-1].end, cost = own->end - start;
  const int64_t runs = ceil_div(step.n, kScaleRun);
  const int64_t parts = min(runs, 2 * int64_t(kCutsPerTask / 2 * cost / share) + 2);
  const int64_t part = int64_t((before - start) / cost * parts + 0.5);
  return {own - first, min(step.n, runs * part / parts * kScaleRun)};
}

template <class T>
T* moved(T* pointer, int64_t bytes) {
  return pointer ? reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(pointer) + bytes) : nullptr;
}

// Points a plan's job, which may be a slab of its rows and its depths, at some columns of a batch.
inline void aim(Job& job, const Gathered& step, const Table& table, Batch batch, Range cols) {
  const int64_t row = job.a.rows.first, depth = job.b.rows.first;
  job.m = min(job.m, batch.picks.size - row);
  job.n = cols.size;

  job.a = step.a;
  job.a.rows.select = table.a_rows() + batch.picks.first;
  job.a.rows.first = row;
  job.a.cols.first = depth;

  job.b = step.b;
  job.b.data = moved(job.b.data, batch.matrix * step.matrix_bytes);
  job.b.scales = moved(job.b.scales, batch.matrix * step.scales_bytes);
  job.b.rows.first = depth;
  job.b.cols.first = cols.first;

  Matrix& c = job.c.matrix = step.c.matrix;
  c.data = moved(c.data, cols.first * entry_bytes(c));
  c.rows.select = table.c_rows() + batch.picks.first;
  c.rows.first = row;
  if (job.c.bias)
    job.c.bias = moved(step.c.bias, (batch.matrix * step.n + cols.first) * step.bias_itemsize);
}

inline void multiply(const Gathered& step, const Table& table, Batch batch, Range cols,
                     Scratch scratch) {
  const Program& program = *step.programs[batch.plan];
  const Bindings bindings{step.c.status, scratch.take<char>(program.buffer_bytes), nullptr};
  Bound bound;
  for (const mmm_step* own = program.steps; own < program.steps + program.count; ++own) {
    const StepKind& kind = kind_of(*own);
    kind.bind(own->parameters, bindings, bound);
    Job& job = *reinterpret_cast<Job*>(&bound);
    aim(job, step, table, batch, cols);
    for (int64_t task = 0, tasks = job.m > 0 ? kind.tasks(&bound) : 0; task < tasks; ++task)
      kind.run(bound, task, scratch);
  }
}

inline void run(const Gathered& step, int64_t task, Scratch scratch) {
  const Table table(step.table, step.picks);
  if (!table.count()) return;
  const Position from = start_of(step, table, task), to = start_of(step, table, task + 1);
  for (int64_t index = from.batch; index <= min(to.batch, table.count() - 1); ++index) {
    const Batch batch = table.batches()[index];
    const int64_t end = index == to.batch ? to.col : step.n, width = step.widths[batch.plan];
    for (int64_t col = index == from.batch ? from.col : 0; col < end; col += width)
      multiply(step, table, batch, {col, min(width, end - col)}, scratch);
  }
}

inline int64_t tasks(const Gathered& step) { return step.tasks; }
inline int64_t scratch_bytes(const Gathered& step) { return step.scratch_bytes; }

inline const Register<tasks, run, scratch_bytes> kGathered("gathered");

}  // namespace mmm::gathered
