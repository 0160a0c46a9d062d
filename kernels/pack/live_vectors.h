// B's live vectors by strip, for strips and tiles. A strip is one vector wide. Each block of kBlock
// depths fills the start of its own part of the strip, so one pass packs it; the gaps are never
// touched. A strip has k | 1 slots, to spread strips over cache sets.
//
//   counts[depth block][strip]       uint16: live vectors
//   index[strip][k | 1]              uint16: their depths
//   values[strip][k | 1][kLanes]
#pragma once

#include "io/read.h"
#include "job.h"

namespace mmm::live_vectors {

// Calls visit(depth, vector) for the live vectors of one strip, in order of depth.
template <class Visit>
inline void for_each(const Job& job, int64_t strip, Range blocks, Visit visit) {
  const int64_t k = job.k, strips = ceil_div(job.n, kLanes), first = strip * (k | 1);
  const uint16_t* count =
      static_cast<const uint16_t*>(job.packed_b.counts) + blocks.first / kBlock * strips + strip;
  const uint16_t* depths = static_cast<const uint16_t*>(job.packed_b.index) + first;
  const Real* vectors = static_cast<const Real*>(job.packed_b.values) + first * kLanes;
  for (int64_t block = blocks.first; block < blocks.end(); block += kBlock, count += strips) {
    prefetch(depths + block, kCacheLine, (k | 1) * sizeof(uint16_t));
    for (int64_t slot = block, end = block + *count; slot < end; ++slot)
      visit(depths[slot], vectors + slot * kLanes);
  }
}

inline Grid grid(const Job& job) {
  return packing_grid(job, job.k, kBlock, job.n, line_width(job.b), kBand);
}

inline int64_t tasks(const Job& job) { return grid(job).size(); }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const Tile tile = grid(job)[task];
  const int64_t width = tile.cols.size, strips = ceil_div(width, kLanes), slots = job.k | 1;
  const int64_t first_strip = tile.cols.first / kLanes;
  const int64_t first_slot = first_strip * slots + tile.rows.first;
  Real* const vectors = static_cast<Real*>(job.packed_b.values) + first_slot * kLanes;
  uint16_t* const depths = static_cast<uint16_t*>(job.packed_b.index) + first_slot;
  uint16_t* const counts = scratch.take<uint16_t>(strips);
  uint16_t* const live = scratch.take<uint16_t>(strips + kListSlack);
  memset(counts, 0, strips * sizeof(uint16_t));
  for_each_row(job.b, tile, scratch, [=](int64_t depth, Line line) {
    const int64_t found = line.find_live_vectors(live);
    for (int64_t i = 0; i < found; ++i) {
      const int64_t strip = live[i], slot = strip * slots + counts[strip]++;
      simd::store(vectors + slot * kLanes,
                  simd::load_up_to(line.data + strip * kLanes, width - strip * kLanes));
      depths[slot] = depth;
      prefetch<2>(vectors + slot * kLanes, 1, kCacheLine);
    }
  });
  const int64_t first_count = tile.rows.first / kBlock * ceil_div(job.n, kLanes) + first_strip;
  memcpy(static_cast<uint16_t*>(job.packed_b.counts) + first_count, counts,
         strips * sizeof(uint16_t));
}

inline int64_t scratch_bytes(const Job& job) {
  return line_bytes(kMaxLine) + reader_bytes(job.b, line_width(job.b));
}

inline const Register<tasks, run, scratch_bytes> kLiveVectors("live_vectors");

}  // namespace mmm::live_vectors
