// Rows, for a B that too few rows of A meet to repay a pass of packing. A task packs one block of
// it at a time, as gemm does, and on most CPUs fetches the next while it multiplies. Its sums must
// fit L2 beside two blocks, so with more rows it would pack B again and again.
#pragma once

#include "multiply/rows.h"
#include "pack/blocks.h"

namespace mmm::rows_by_blocks {

struct NextBlock {
  blocks::Fetcher& fetcher;
  int64_t stride;  // of the sums

  [[gnu::always_inline]] void fetch(int64_t) const { fetcher.fetch(); }
};

inline int64_t sums_stride(int64_t cols) {
  return round_up(cols, kPanel) + kCacheLine / sizeof(Real);
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % kListRows == 0);
  const auto [rows, cols] = result_tile(job, task);
  const int64_t stride = sums_stride(cols.size), count = ceil_div(cols.size, kPanel);
  const int64_t step = (job.tile_depth + 1) * kPanel;
  Writer writer(job.c, cols, scratch);
  Real* const sums = scratch.take<Real>(rows.size * stride);
  const blocks::Panels panels{scratch.take<Real>(count * step), count, step};
  if (job.c.accumulate) {
    memset(sums, 0, rows.size * stride * sizeof(Real));
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * stride);
  }

  for (int64_t chunk = 0; chunk * job.tile_depth < job.k; ++chunk) {
    const Range depths = piece(chunk, job.tile_depth, job.k);
    blocks::pack<kPanel>(job.b, {depths, cols}, panels, scratch);
    blocks::Fetcher fetcher = blocks::fetcher_after(job, depths, cols, count * rows.size);
    for (int64_t p = 0; p < count; ++p) {
      const int64_t width = cols.size - p * kPanel;
      const auto add = chunk == 0 && !job.c.accumulate ? rows::cell_adder<true, NextBlock>(width)
                                                       : rows::cell_adder<false, NextBlock>(width);
      for (int64_t i = 0; i < rows.size; i += kListRows)
        add(row_lists::cell(job, rows.first + i, depths.first), min(kListRows, rows.size - i),
            panels.values + p * step, sums + i * stride + p * kPanel, {fetcher, stride});
    }
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * stride);
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t panels = round_up(job.tile_cols, kPanel) * (job.tile_depth + 1);
  return Writer::scratch_bytes(job.c, job.tile_cols) + reader_bytes(job.b, job.tile_cols) +
         line_bytes(job.tile_rows * sums_stride(job.tile_cols) + panels);
}

inline const Register<result_tiles, run, scratch_bytes> kRowsByBlocks("rows_by_blocks");

}  // namespace mmm::rows_by_blocks
