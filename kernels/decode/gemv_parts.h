// Gemv with the depths shared out too, so that a thread reads one unbroken stretch of a narrow B.
// Each tile_depth of them gives m rows of C, and a later step adds those up. The first get the
// bias.
#pragma once

#include "decode/streams.h"

namespace mmm::gemv_parts {

inline int64_t tasks(const Job& job) { return ceil_div(job.k, job.tile_depth) * result_tiles(job); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const int64_t tiles = result_tiles(job), part = task / tiles;
  Output c = job.c;
  c.matrix.rows.first += part * job.m;
  if (part) c.bias = nullptr;
  const Tile tile = result_tile(job, task % tiles);
  gemv::multiply(job, c, tile, piece(part, job.tile_depth, job.k), scratch,
                 [&](auto storage, gemv::Chunk chunk, Real* sums, int64_t stride, Scratch) {
                   streams::Product<decltype(storage)>(job.b, chunk, tile, sums, stride).add();
                 });
}

inline const Register<tasks, run, gemv::scratch_bytes> kGemvParts("gemv_parts");

}  // namespace mmm::gemv_parts
