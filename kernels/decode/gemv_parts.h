// Gemv with the depths shared out too, so that a thread reads one unbroken stretch of a narrow B.
// Each tile_depth of them gives m rows of C. If there are several such parts, C is a plain buffer,
// and gemv_total adds them up.
#pragma once

#include "decode/streams.h"

namespace mmm::gemv_parts {

inline int64_t tasks(const Job& job) { return ceil_div(job.k, job.tile_depth) * result_tiles(job); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const int64_t tiles = result_tiles(job), part = task / tiles;
  Output c = job.c;
  c.matrix.rows.first += part * job.m;
  const Tile tile = result_tile(job, task % tiles);
  gemv::multiply(job, c, tile, piece(part, job.tile_depth, job.k), scratch,
                 [&](auto storage, gemv::Chunk chunk, Real* sums, int64_t stride, Scratch) {
                   streams::Product<decltype(storage)>(job.b, chunk, tile, sums, stride).add();
                 });
}

// In gemv_total's job, A is the buffer of parts. Each was written by another core, so with many of
// them this step is shared out too.
inline constexpr int kTotalCols = 256;

inline int64_t total_tasks(const Job& job) { return ceil_div(job.n, kTotalCols); }

inline void run_total(const Job& job, int64_t task, Scratch scratch) {
  const Range cols = piece(task, kTotalCols, job.n);
  Writer writer(job.c, cols, scratch);
  Real* const sums = scratch.take<Real>(kTotalCols);
  for (int64_t row = 0; row < job.m; ++row) {
    writer.start(row, sums);
    for (int64_t part = 0; part * job.tile_depth < job.k; ++part)
      Line(stored_row(job.a, part * job.m + row, cols.first), cols.size)
          .for_each_vector(
              [=](int64_t i, Vec v) { simd::store(sums + i, simd::load(sums + i) + v); });
    writer.write(row, sums);
  }
}

inline int64_t total_scratch_bytes(const Job& job) {
  return Writer::scratch_bytes(job.c, kTotalCols) + line_bytes(kTotalCols);
}

inline const Register<tasks, run, gemv::scratch_bytes> kGemvParts("gemv_parts");
inline const Register<total_tasks, run_total, total_scratch_bytes> kGemvTotal("gemv_total");

}  // namespace mmm::gemv_parts
