// Rows, with no pass that packs B. A task packs one block of it at a time, as gemm does, and on
// most CPUs fetches the next while it multiplies. Its sums must fit L2 beside two blocks, so with
// many rows it packs B again and again.
#pragma once

#include "multiply/cells.h"
#include "pack/blocks.h"

namespace mmm::rows_by_blocks {

struct NextBlock {
  blocks::Fetcher& fetcher;

  [[gnu::always_inline]] void operator()(int64_t) const { fetcher.fetch(); }
};

template <class Cell>
void run(const Job& job, int64_t task, Scratch scratch) {
  constexpr int kPanel = cells::kWidth<Cell>;
  assert(job.tile_rows % kListRows == 0);
  const Tile tile = result_tile(job, task);
  const Range rows = tile.rows, cols = tile.cols;
  const int64_t block_depth = job.block_cells * job.tile_depth;
  const int64_t count = ceil_div(cols.size, kPanel), step = (block_depth + 1) * kPanel;
  Real* const sums = scratch.take<Real>(count * rows.size * kPanel);
  const blocks::Panels panels{scratch.take<Real>(count * step), count, step};

  for (int64_t block = 0; block * block_depth < job.k; ++block) {
    const Range depths = piece(block, block_depth, job.k);
    blocks::pack<kPanel>(job.b, {depths, cols}, panels, scratch);
    blocks::Fetcher fetcher =
        blocks::fetcher_after(job, depths, cols, job.block_cells * count * rows.size);
    for (int64_t p = 0; p < count; ++p) {
      const Range own = piece(p, kPanel, cols.size);
      for (int64_t d = 0; d < depths.size; d += job.tile_depth)
        cells::add_cells<Cell>(job, {rows, {cols.first + own.first, own.size}}, depths.first + d,
                               panels.values + p * step + d * kPanel, sums + p * rows.size * kPanel,
                               scratch, [&](int64_t) { return NextBlock{fetcher}; });
    }
  }
}

template <class Cell>
int64_t scratch_bytes(const Job& job) {
  const int64_t width = round_up(job.tile_cols, cells::kWidth<Cell>);
  return Writer::scratch_bytes(job.c, cells::kWidth<Cell>) + reader_bytes(job.b, job.tile_cols) +
         line_bytes(width * (job.tile_rows + job.block_cells * job.tile_depth + 1));
}

template <class Cell>
using Step = Register<result_tiles, run<Cell>, scratch_bytes<Cell>>;

inline const Step<row_lists::Cell> kListRowsByBlocks("list_rows_by_blocks");
inline const Step<row_bitmaps::Cell> kBitmapRowsByBlocks("bitmap_rows_by_blocks");

}  // namespace mmm::rows_by_blocks
