// Gemm is a dense product in the manner of BLAS. It is for products so small or thin that BLAS
// spends its time on packing, and for operands that BLAS could only take as a copy: narrow ones,
// masked ones, and those that must add in order of depth. A task passes kGemmRows rows of A at a
// time over tile_depth rows of B. It copies either, widening it, unless the plan has it read in
// place. It keeps nothing outside its scratch, and skips only pieces of A that are zero throughout.
#pragma once

#include "io/write.h"
#include "pack/blocks.h"

namespace mmm::gemm {

using blocks::Fetcher, blocks::Panels;

inline constexpr int kShortBytes = 2048;

// Some rows of A. Those past `size` repeat the last.
struct Group {
  const Real* rows[kGemmRows];
  int64_t size, depths, depth_step;
};

// Panels of B. A packed one ends in zeros. In place, its last vector overlaps the one before.
struct Block {
  const Real* values;
  int64_t cols, panel_step, depth_step;
  bool in_place;
};

struct Sums {
  const Real* from;  // null for zeros
  Real* to;
  int64_t from_stride, to_stride;
  bool are_whole;  // no depth is left, so each goes to its own column
  bool are_c;      // and `to` is the result itself
};

// kRows rows by the panel from `col` on. Returns the lanes in which C gets a NaN.
template <int kRows, int kVectors>
[[gnu::always_inline]] inline Bits add_tile(const Group& a, const Block& block, const Real* b,
                                            int64_t col, const Sums& sums) {
  constexpr int kLast = (kVectors - 1) * kLanes;
  const int64_t rest = min(block.cols - col - kLast, kLanes);
  const int64_t last = block.in_place ? kLast + rest - kLanes : kLast;
  Vec sum[kRows][kVectors] = {};
  if (sums.from)
#pragma GCC unroll 6
    for (int i = 0; i < kRows; ++i) {
      const Real* const from = sums.from + i * sums.from_stride + col;
      prefetch(from + kGemmCols, kGemmCols * sizeof(Real));
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) sum[i][v] = simd::load(from + v * kLanes);
    }
  const int64_t a_step = a.depth_step, b_step = block.depth_step;
#pragma GCC unroll 2
  for (int64_t at = 0, end = a.depths * a_step; at != end; at += a_step, b += b_step) {
    prefetch(b + 8 * b_step, kVectors * kLanes * sizeof(Real));
    Vec row[kVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v)
      row[v] = simd::load(b + (v + 1 < kVectors ? v * kLanes : last));
#pragma GCC unroll 6
    for (int i = 0; i < kRows; ++i) {
      const Vec scale = simd::broadcast(a.rows[i][at]);
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) sum[i][v] = simd::fma(scale, row[v], sum[i][v]);
    }
  }
  Real* to = sums.to + col;
  const int64_t to_last = sums.are_whole ? last : kLast, to_stride = sums.to_stride;
  Bits nan{};
  if (sums.are_c)
#pragma GCC unroll 24
    for (int e = 0; e < kRows * kVectors; ++e) {
      Vec& v = sum[e / kVectors][e % kVectors];
      nan |= v != v;
      v = simd::where(v != Vec{}, v);
    }
  const bool is_short = sums.are_c && !block.in_place && rest < kLanes;
#pragma GCC unroll 6
  for (int i = 0; i < kRows; ++i, to += to_stride) {
    if (i == kRows - 1 && a.size < kRows && sums.are_c) break;
#pragma GCC unroll 4
    for (int v = 0; v + 1 < kVectors; ++v) simd::store(to + v * kLanes, sum[i][v]);
    if (is_short)
      simd::store_first(to + kLast, rest, sum[i][kVectors - 1]);
    else
      simd::store(to + to_last, sum[i][kVectors - 1]);
  }
  return nan;
}

template <int kRows, int kVectors>
[[gnu::always_inline]] inline Bits add_last_tile(const Group& a, const Block& block, const Real* b,
                                                 int64_t col, const Sums& sums) {
  if constexpr (kVectors > 1)
    if (block.cols - col <= (kVectors - 1) * kLanes)
      return add_last_tile<kRows, kVectors - 1>(a, block, b, col, sums);
  return add_tile<kRows, kVectors>(a, block, b, col, sums);
}

// Returns whether C got a NaN.
template <int kRows>
[[gnu::noinline]] bool add_group(const Group& a, const Block& block, const Sums& sums,
                                 Fetcher& fetcher) {
  const Real* b = block.values;
  Bits nan{};
  int64_t col = 0;
  for (; block.cols - col > kGemmCols - kLanes; col += kGemmCols, b += block.panel_step) {
    fetcher.fetch();
    nan |= add_tile<kRows, kGemmVectors>(a, block, b, col, sums);
  }
  if (col < block.cols) nan |= add_last_tile<kRows, kGemmVectors - 1>(a, block, b, col, sums);
  return simd::any(nan);
}

// Of rows in scratch. The spare line spreads them over cache sets.
inline int64_t pitch_of(int64_t size) {
  return round_up(size, kGemmCols) + kCacheLine / sizeof(Real);
}

inline Group copied_group(TileReader& reader, Range rows, int64_t depths, Real* copies) {
  const int64_t pitch = pitch_of(depths);
  Group group{{}, rows.size, depths, 1};
  for (int64_t i = 0; i < rows.size; ++i) reader.read(rows.first + i).copy_to(copies + i * pitch);
  for (int i = 0; i < kGemmRows; ++i) group.rows[i] = copies + min(i, rows.size - 1) * pitch;
  return group;
}

// Short rows that lie apart are fetched for the group after this one. The CPU follows others.
inline Group group_in_place(const Matrix& a, Range rows, Range depths) {
  Group group{{}, rows.size, depths.size, a.cols.stride};
  const Real* const first =
      static_cast<const Real*>(a.data) + (a.cols.first + depths.first) * a.cols.stride;
  for (int i = 0; i < kGemmRows; ++i)
    group.rows[i] =
        first + stored_index(a.rows, rows.first + min(i, rows.size - 1)) * a.rows.stride;
  if (stored_by_rows(a) && !a.rows.select && a.rows.stride > depths.size &&
      depths.size * sizeof(Real) <= kShortBytes)
    for (const Real* row : group.rows)
      prefetch<2>(row, depths.size * sizeof(Real), kGemmRows * a.rows.stride * sizeof(Real));
  return group;
}

// It returns at the first entry that is not zero. Columns that lie apart are not worth the look.
inline bool may_be_live(const Group& a) {
  if (a.depth_step != 1 || a.depths < kLanes) return true;
  for (int64_t i = a.size; i--;)
    for (int64_t d = 0; d < a.depths; d += kLanes)
      if (simd::live_lanes(simd::load(a.rows[i] + min(d, a.depths - kLanes)))) return true;
  return false;
}

inline bool is_plain(const Matrix& x) { return !is_narrow(x) && !x.mask && !x.cols.select; }

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_depth <= kMaxLine);
  const Tile tile = result_tile(job, task);
  const Range rows = tile.rows, cols = tile.cols;
  const int64_t stride = pitch_of(cols.size), groups = ceil_div(rows.size, kGemmRows);
  const int64_t count = ceil_div(cols.size, kGemmCols), step = (job.tile_depth + 1) * kGemmCols;
  const bool a_in_place = job.a_in_place && is_plain(job.a) && job.a.cols.stride;
  const bool b_in_place = job.b_in_place && is_plain(job.b) && stored_by_rows(job.b) &&
                          !job.b.rows.select && cols.size >= kLanes && !job.c.accumulate;
  const bool writes_c =
      has_no_epilogue(job.c, job.c.matrix) && !job.c.transposed && !job.c.matrix.rows.select &&
      !(job.c.bypass_cache && job.c.matrix.rows.stride * sizeof(Real) % kCacheLine == 0);
  const int64_t group_step = job.k > job.tile_depth ? kGemmRows * stride : 0;
  Writer writer(job.c, cols, scratch);
  Real* const all_sums = scratch.take<Real>(groups * group_step + kGemmRows * stride);
  Real* const copies = scratch.take<Real>(kGemmRows * pitch_of(job.tile_depth));
  const Panels panels{scratch.take<Real>(count * step), count, step};
  bool found_nan = false;

  for (int64_t chunk = 0; chunk * job.tile_depth < job.k; ++chunk) {
    const Range depths = piece(chunk, job.tile_depth, job.k);
    const bool is_last = depths.end() == job.k;
    Fetcher fetcher = blocks::fetcher_after(job, depths, cols, groups * count);
    Block block{panels.values, cols.size, step, kGemmCols, false};
    if (b_in_place)
      block = {stored_row(job.b, depths.first, cols.first), cols.size, kGemmCols, job.b.rows.stride,
               true};
    bool is_ready = b_in_place;
    Scratch after_reader = scratch;
    after_reader.take<char>(reader_bytes(job.a, depths.size) + 4 * kCacheLine);
    TileReader reader(job.a, {rows, depths}, scratch);
    for (int64_t g = 0; g < groups; ++g) {
      const Range own{rows.first + g * kGemmRows, min(kGemmRows, rows.size - g * kGemmRows)};
      Real* const kept = all_sums + g * group_step;
      Sums sums{chunk || job.c.accumulate ? kept : nullptr, kept, stride, stride, is_last, false};
      if (chunk == 0 && job.c.accumulate) {
        memset(kept, 0, kGemmRows * stride * sizeof(Real));
        for (int64_t i = 0; i < own.size; ++i) writer.start(own.first + i, kept + i * stride);
      }
      if (is_last && writes_c) {
        sums.to = const_cast<Real*>(stored_row(job.c.matrix, own.first, cols.first));
        sums.to_stride = job.c.matrix.rows.stride;
        sums.are_c = true;
      }
      Group a = a_in_place ? group_in_place(job.a, own, depths)
                           : copied_group(reader, own, depths.size, copies);
      if (!may_be_live(a)) a.depths = 0;
      if (a.depths && !std::exchange(is_ready, true))
        blocks::pack<kGemmCols>(job.b, {depths, cols}, panels, after_reader);
      const auto add = own.size > 4 ? add_group<6> : own.size > 2 ? add_group<4> : add_group<2>;
      if (a.depths || !chunk || is_last) found_nan |= add(a, block, sums, fetcher);
      for (int64_t i = 0; i < own.size && is_last && !writes_c; ++i)
        writer.write(own.first + i, kept + i * stride);
    }
  }
  if (found_nan) report(job.c, MMM_FOUND_NAN);
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t rows = job.k > job.tile_depth ? job.tile_rows + 2 * kGemmRows : kGemmRows;
  const int64_t panels = round_up(job.tile_cols, kGemmCols) * (job.tile_depth + 1);
  return Writer::scratch_bytes(job.c, job.tile_cols) +
         line_bytes(rows * pitch_of(job.tile_cols) + kGemmRows * pitch_of(job.tile_depth) +
                    panels) +
         reader_bytes(job.a, job.tile_depth) + reader_bytes(job.b, job.tile_cols);
}

inline const Register<result_tiles, run, scratch_bytes> kGemm("gemm");

}  // namespace mmm::gemm
