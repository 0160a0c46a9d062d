// Tiles skips the dead vectors of B alone. It holds kGroupRows rows by one vector of C in registers
// and walks the strip's live depths, near the machine's peak, multiplying A's zeros like any other
// number. It also skips the register tiles that the result's mask drops whole.
//
// For tile_depth depths at a time, a group of A stays in L1 and B's live vectors stream from L2.
// Rows go in pairs, which halves the loads: one broadcast holds two entries of A, and meets the
// even lanes of B and then the odd ones. So the sums are crossed until they are written.
#pragma once

#include "io/write.h"
#include "job.h"
#include "pack/live_vectors.h"
#include "pack/row_groups.h"

namespace mmm::tiles {

inline constexpr int kTile = kGroupRows * kLanes;
inline constexpr int kRowsPerBit = 4;

// Crosses pairs of rows, or uncrosses them.
inline void cross(Real* sums, const uint8_t* kept, int64_t strips) {
  for (int64_t s = 0; s < strips; ++s)
    if (kept[s])
      for (Real* p = sums + s * kTile; p < sums + (s + 1) * kTile; p += 2 * kLanes) {
        const Vec first = simd::load(p), second = simd::load(p + kLanes);
        simd::store(p, simd::evens(first, second));
        simd::store(p + kLanes, simd::odds(first, second));
      }
}

// The live vectors of a tile's strips at some depths, end to end.
struct Block {
  int32_t* starts;
  int32_t* offsets;  // into a group of A
  Real* vectors;
};

inline void fill(const Block& block, const Job& job, Range strips, const uint8_t* needed,
                 Range depths) {
  int32_t* const offsets = block.offsets;
  Real* const vectors = block.vectors;
  int64_t count = block.starts[0] = 0;
  const auto append = [&](int32_t depth, const Real* vector) {
    prefetch<2>(vector, 1, (job.k | 1) * simd::kBytes);  // of the next strip
    offsets[count] = depth * kGroupRows;
    simd::store(vectors + count++ * kLanes, simd::load(vector));
  };
  for (int64_t s = 0; s < strips.size; ++s) {
    if (needed[s]) live_vectors::for_each(job, strips.first + s, depths, append);
    block.starts[s + 1] = count;
  }
}

// Adds one strip of the block to kRows rows of sums, or to zero if it is the first block.
template <bool kFirst, int kRows>
[[gnu::always_inline]] inline void add_tile(const Block& block, int64_t strip, const Real* group,
                                            Real* sums) {
  Vec sum[kRows];
#pragma GCC unroll 16
  for (int i = 0; i < kRows; ++i) sum[i] = kFirst ? Vec{} : simd::load(sums + i * kLanes);
  const int32_t* const end = block.offsets + block.starts[strip + 1];
  const Real* b = block.vectors + block.starts[strip] * kLanes;
  for (const int32_t* offset = block.offsets + block.starts[strip]; offset < end; ++offset) {
    const Vec vector = simd::load(b);
    const Vec even = simd::evens_twice(vector), odd = simd::odds_twice(vector);
    const Real* a = group + *offset;
#pragma GCC unroll 8
    for (int i = 0; i < kRows; i += 2) {
      const Vec pair = simd::broadcast_pair(a + i);
      sum[i] = simd::fma(pair, even, sum[i]);
      sum[i + 1] = simd::fma(pair, odd, sum[i + 1]);
    }
    b += kLanes;
  }
#pragma GCC unroll 16
  for (int i = 0; i < kRows; ++i) simd::store(sums + i * kLanes, sum[i]);
}

// Meanwhile it fetches the next group, next_bytes of it per strip. The sums of rows that are not
// kept may hold anything: the Writer masks them.
template <bool kFirst>
[[gnu::noinline]] void add_group(Block block, int64_t strips, const uint8_t* kept,
                                 const Real* group, const Real* next, int64_t next_bytes,
                                 Real* sums) {
  constexpr int kFewest = 8, kRest = kGroupRows - kFewest;  // fewer would wait on the FMA latency
  for (int64_t s = 0; s < strips; ++s, sums += kTile) {
    prefetch<2>(next, next_bytes, s * next_bytes);
    if (!kept[s]) continue;
    prefetch(sums + kTile, kTile * sizeof(Real));
    const bool needs_top = kept[s] % (1 << kRest / kRowsPerBit),
               needs_bottom = kept[s] >> kFewest / kRowsPerBit;
    const int skip = needs_bottom ? kRest : 0;
    if (needs_top && needs_bottom)
      add_tile<kFirst, kGroupRows>(block, s, group, sums);
    else
      add_tile<kFirst, kFewest>(block, s, group + skip, sums + skip * kLanes);
  }
}

// One byte per group and strip, with a bit for each kRowsPerBit rows in which the result's mask
// keeps anything. Then one byte per strip, for all groups together.
inline const uint8_t* find_kept_tiles(Writer& writer, Tile tile, Scratch& scratch) {
  const Grid grid{tile.rows.size, kGroupRows, tile.cols.size, kLanes};
  const int64_t strips = grid.across();
  uint8_t* tiles = scratch.take<uint8_t>(grid.size() + strips);
  uint8_t* cols = scratch.take<uint8_t>(strips * kLanes);
  memset(tiles, 0, grid.size() + strips);
  memset(cols, 0, strips * kLanes);
  for (int64_t row = 0; row < tile.rows.size; row += kRowsPerBit) {
    writer.find_kept({tile.rows.first + row, min(kRowsPerBit, tile.rows.size - row)}, cols);
    uint8_t *own = tiles + row / kGroupRows * strips, *all = tiles + grid.size();
    const int bit = row % kGroupRows / kRowsPerBit;
    for (int64_t s = 0; s < strips; ++s) {
      constexpr uint8_t kNone[kLanes] = {};
      all[s] |= own[s] |= (memcmp(cols + s * kLanes, kNone, kLanes) != 0) << bit;
    }
  }
  return tiles;
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_rows % kGroupRows == 0 && job.tile_depth % kBlock == 0);
  const Tile tile = result_tile(job, task);
  const Range strips{tile.cols.first / kLanes, ceil_div(tile.cols.size, kLanes)};
  const int64_t groups = ceil_div(tile.rows.size, kGroupRows), group_size = strips.size * kTile;
  const int64_t most = strips.size * min(job.tile_depth, job.k);
  Writer writer(job.c, tile.cols, scratch);
  const uint8_t* kept = find_kept_tiles(writer, tile, scratch);
  Real* all_sums = scratch.take<Real>(groups * group_size);
  const Block block{scratch.take<int32_t>(strips.size + 1), scratch.take<int32_t>(most),
                    scratch.take<Real>(most * kLanes)};

  for (int64_t chunk = 0; chunk * job.tile_depth < job.k; ++chunk) {
    const Range depths = piece(chunk, job.tile_depth, job.k);
    fill(block, job, strips, kept + groups * strips.size, depths);
    const int64_t next_bytes = min(
        round_up(ceil_div(depths.size * kGroupRows * sizeof(Real), strips.size), kCacheLine), 1024);
    for (int64_t g = 0; g < groups; ++g) {
      const Range rows = piece(g, kGroupRows, tile.rows.size);
      const int64_t row = tile.rows.first + rows.first;
      Real* sums = all_sums + g * group_size;
      const uint8_t* own_kept = kept + g * strips.size;
      if (chunk == 0 && job.c.accumulate) {
        if (rows.size < kGroupRows) memset(sums, 0, group_size * sizeof(Real));
        for (int64_t i = 0; i < rows.size; ++i) writer.start(row + i, sums + i * kLanes, kTile);
        cross(sums, own_kept, strips.size);
      }
      const auto add = chunk == 0 && !job.c.accumulate ? add_group<true> : add_group<false>;
      const Real* next =
          g + 1 < groups ? row_groups::group_of(job, row + kGroupRows) + depths.first * kGroupRows
                         : row_groups::group_of(job, tile.rows.first) + depths.end() * kGroupRows;
      add(block, strips.size, own_kept, row_groups::group_of(job, row), next, next_bytes, sums);
      if (depths.end() < job.k) continue;
      cross(sums, own_kept, strips.size);
      for (int64_t i = 0; i < rows.size; ++i) writer.write(row + i, sums + i * kLanes, kTile);
    }
  }
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t strips = ceil_div(job.tile_cols, kLanes), groups = job.tile_rows / kGroupRows;
  const int64_t kept = (groups + 1 + kLanes) * strips, sums = line_bytes(groups * strips * kTile);
  const int64_t block = strips * (job.tile_depth + 1) * (simd::kBytes + sizeof(int32_t));
  return Writer::scratch_bytes(job.c, job.tile_cols) + kept + sums + block;
}

inline const Register<result_tiles, run, scratch_bytes> kTiles("tiles");

}  // namespace mmm::tiles
