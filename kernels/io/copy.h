// C = A, through the reader and the Writer: a masked copy for BLAS or for a snapshot, or in place,
// the bias, activation and mask of a product that BLAS made. A is m x n here.
#pragma once

#include "io/read.h"
#include "io/write.h"

namespace mmm::copy {

inline Grid grid(const Job& job) { return {job.m, kBand, job.n, line_width(job.a)}; }

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(Job& job, int64_t task, Scratch scratch) {
  const Tile tile = grid(job)[task];
  Writer writer(job, tile.cols, scratch, true);
  Real* padded = scratch.take<Real>(round_up(tile.cols.size, kLanes));
  for_each_row(job.a, tile, scratch, [&](int64_t row, Line line) {
    line.copy_to(padded);
    writer.write(row, padded);
  });
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t width = line_width(job.a);
  return Writer::scratch_bytes(job, width) + line_bytes(width) + reader_bytes(job.a, width);
}

inline const Register kCopy({"copy", tasks, run, scratch_bytes});

}  // namespace mmm::copy
