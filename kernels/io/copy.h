// C = A, through the reader and the Writer: a masked copy for BLAS or for a snapshot, or in place,
// the bias, activation and mask of a product that BLAS made. A is m x n here.
#pragma once

#include "io/read.h"
#include "io/write.h"
#include "step.h"

namespace mmm::copy {

struct Copy {
  int64_t m, n;
  Matrix a;
  Output c;
  MMM_FIELDS(Copy, m, n, a, c)
};

inline Grid grid(const Copy& copy) { return {copy.m, kBand, copy.n, line_width(copy.a)}; }

inline int64_t tasks(const Copy& copy) { return grid(copy).size(); }

inline void run(const Copy& copy, int64_t task, Scratch scratch) {
  const Tile tile = grid(copy)[task];
  Writer writer(copy.c, tile.cols, scratch, true);
  Real* padded = scratch.take<Real>(round_up(tile.cols.size, kLanes));
  for_each_row(copy.a, tile, scratch, [&](int64_t row, Line line) {
    line.copy_to(padded);
    writer.write(row, padded);
  });
}

inline int64_t scratch_bytes(const Copy& copy) {
  const int64_t width = line_width(copy.a);
  return Writer::scratch_bytes(copy.c, width) + line_bytes(width) + reader_bytes(copy.a, width);
}

inline const Register<tasks, run, scratch_bytes> kCopy("copy");

}  // namespace mmm::copy
