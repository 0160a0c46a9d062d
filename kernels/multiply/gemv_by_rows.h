// Gemv for each row of A on its own, where those are so sparse that a row of B meets too few of
// them to repay packing it. Many rows are listed before any is multiplied, so that the lines of one
// are fetched during the one before.
#pragma once

#include "multiply/gemv.h"

namespace mmm::gemv_by_rows {

// Of the list. Once over half is taken, the next row might not fit.
inline int64_t room(const Job& job) { return 2 * job.k; }

template <class Storage>
void multiply(const Job& job, Tile tile, Scratch scratch) {
  const auto [rows, cols] = tile;
  Writer writer(job.c, cols, scratch);
  gemv::Lines<Storage> lines(job.b, cols, room(job), scratch);
  const int64_t width = round_up(cols.size, gemv::kStep);
  Real* const sums = scratch.take<Real>(width);
  Real* const a = scratch.take<Real>(room(job));
  uint16_t* const live = scratch.take<uint16_t>(job.k + kListSlack);
  Range* const lists = scratch.take<Range>(rows.size);
  memset(sums, 0, width * sizeof(Real));

  TileReader reader(job.a, {rows, {0, job.k}}, scratch);
  for (int64_t listed = 0, done = 0; done < rows.size;) {
    for (int64_t end = 0; listed < rows.size && end + job.k <= room(job); ++listed) {
      lists[listed] = {end, reader.read(rows.first + listed).compress(a + end, live)};
      lines.list(lists[listed], 0, live);
      end = lists[listed].end();
    }
    for (; done < listed; ++done) {
      writer.start(rows.first + done, sums);
      lines.add(lists[done], a, 1, sums, 0);
      writer.write(rows.first + done, sums);
    }
  }
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(gemv::can_read(job) && job.k <= gemv::kChunk);
  with_entries(job.b.storage, [&](auto storage) {
    multiply<decltype(storage)>(job, result_tile(job, task), scratch);
  });
}

inline int64_t scratch_bytes(const Job& job) {
  return Writer::scratch_bytes(job.c, job.tile_cols) + gemv::lines_bytes(room(job)) +
         line_bytes(job.tile_cols) + line_bytes(room(job)) + line_bytes(job.k) +
         job.tile_rows * sizeof(Range) + reader_bytes(job.a, job.k);
}

inline const Register<result_tiles, run, scratch_bytes> kGemvByRows("gemv_by_rows");

}  // namespace mmm::gemv_by_rows
