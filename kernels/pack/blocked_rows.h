// The paper's aligned blocked rows of A: every row of a kBlock x kBlock block has a slot of its
// own, so that nothing has to be counted before it is written.
//
//   counts[depth block][m]          uint16: non-zeros of the row in that block
//   index[depth block][m][slot]     uint16: their offsets in the block
//   values[depth block][m][slot]
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::blocked_rows {

struct Row {
  uint16_t* count;
  uint16_t* offsets;
  Real* values;
};

inline Row row_of(const Job& job, int64_t block, int64_t row) {
  const int64_t index = block * job.m + row, slot = min(kBlock, job.k) + kListSlack;
  return {static_cast<uint16_t*>(job.packed_a.counts) + index,
          static_cast<uint16_t*>(job.packed_a.index) + index * slot,
          static_cast<Real*>(job.packed_a.values) + index * slot};
}

inline Grid grid(const Job& job) { return {job.m, kBlock, job.k, kBlock}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const Tile tile = grid(job)[task];
  for_each_row(job.a, tile, scratch, [&](int64_t row, Line line) {
    const Row packed = row_of(job, tile.cols.first / kBlock, row);
    *packed.count = line.compress(packed.values, packed.offsets);
  });
}

inline int64_t scratch_bytes(const Job& job) { return reader_bytes(job.a, kBlock); }

inline const Register<tasks, run, scratch_bytes> kBlockedRows("blocked_rows");

}  // namespace mmm::blocked_rows
