// Gemm is a dense product in the manner of BLAS, for operands that BLAS could only take as a copy:
// narrow ones, masked ones, and those that must add in order of depth. A task packs tile_depth rows
// of B into L2, widening them, and passes kGemmRows rows of A at a time over them. It keeps nothing
// outside its scratch, and skips only those pieces of A that are zero throughout.
#pragma once

#include "io/write.h"
#include "pack/blocks.h"

namespace mmm::gemm {

using blocks::Fetcher, blocks::Panels;

inline constexpr int kMostDepths = 512;
inline constexpr int kPitch = kMostDepths + kCacheLine / sizeof(Real);  // of A's rows in scratch

template <int kRows, int kVectors>
[[gnu::always_inline]] inline void add_tile(const Real* a, const Real* b, int64_t depths,
                                            Real* sums, int64_t stride) {
  Vec sum[kRows][kVectors];
#pragma GCC unroll 6
  for (int i = 0; i < kRows; ++i) {
    prefetch(sums + i * stride + kGemmCols, kGemmCols * sizeof(Real));
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) sum[i][v] = simd::load(sums + i * stride + v * kLanes);
  }
#pragma GCC unroll 4
  for (const Real* end = a + depths; a < end; ++a, b += kGemmCols) {
    prefetch(b, kVectors * kLanes * sizeof(Real), 8 * kGemmCols * sizeof(Real));
    Vec row[kVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) row[v] = simd::load(b + v * kLanes);
#pragma GCC unroll 6
    for (int i = 0; i < kRows; ++i) {
      const Vec scale = simd::broadcast(a[i * kPitch]);
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) sum[i][v] = simd::fma(scale, row[v], sum[i][v]);
    }
  }
#pragma GCC unroll 6
  for (int i = 0; i < kRows; ++i)
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) simd::store(sums + i * stride + v * kLanes, sum[i][v]);
}

// The last panel may be narrow.
template <int kRows>
[[gnu::noinline]] void add_group(const Real* a, int64_t depths, const Real* b, int64_t step,
                                 int64_t cols, Real* sums, int64_t stride, Fetcher& fetcher) {
  for (; cols > kGemmCols / 2; cols -= kGemmCols, b += step, sums += kGemmCols) {
    fetcher.fetch();
    add_tile<kRows, kGemmVectors>(a, b, depths, sums, stride);
  }
  if (cols > kLanes)
    add_tile<kRows, kGemmVectors / 2>(a, b, depths, sums, stride);
  else if (cols > 0)
    add_tile<kRows, 1>(a, b, depths, sums, stride);
}

// Copies some rows, fills the group up with zeros, and returns whether any entry is live.
inline bool read_group(TileReader& reader, Range rows, Real* a) {
  Bits any{};
  for (int64_t i = 0; i < rows.size; ++i)
    reader.read(rows.first + i).for_each_vector([&](int64_t d, Vec v) {
      any |= Bits(v);
      simd::store(a + i * kPitch + d, v);
    });
  if (rows.size % 2) memset(a + rows.size * kPitch, 0, kPitch * sizeof(Real));
  return simd::live_lanes(Vec(any));
}

inline int64_t sums_stride(int64_t cols) {
  return round_up(cols, kGemmCols) + kCacheLine / sizeof(Real);
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_depth <= kMostDepths);
  const Tile tile = result_tile(job, task);
  const Range rows = tile.rows, cols = tile.cols;
  const int64_t stride = sums_stride(cols.size), groups = ceil_div(rows.size, kGemmRows);
  const int64_t count = ceil_div(cols.size, kGemmCols), step = (job.tile_depth + 1) * kGemmCols;
  Writer writer(job.c, cols, scratch);
  Real* all_sums = scratch.take<Real>(groups * kGemmRows * stride);
  Real* a = scratch.take<Real>(kGemmRows * kPitch);
  const Panels panels{scratch.take<Real>(count * step), count, step};

  for (int64_t chunk = 0; chunk * job.tile_depth < job.k; ++chunk) {
    const Range depths = piece(chunk, job.tile_depth, job.k);
    Fetcher fetcher = blocks::fetcher_after(job, depths, cols, groups * count);
    bool packed = false;
    Scratch after_reader = scratch;
    after_reader.take<char>(reader_bytes(job.a, depths.size) + 4 * kCacheLine);
    TileReader reader(job.a, {rows, depths}, scratch);
    for (int64_t g = 0; g < groups; ++g) {
      const Range own = piece(g, kGemmRows, rows.size);
      Real* sums = all_sums + own.first * stride;
      if (chunk == 0) {
        memset(sums, 0, kGemmRows * stride * sizeof(Real));
        for (int64_t i = 0; i < own.size && job.c.accumulate; ++i)
          writer.start(rows.first + own.first + i, sums + i * stride);
      }
      if (read_group(reader, {rows.first + own.first, own.size}, a)) {
        if (!packed) blocks::pack<kGemmCols>(job.b, {depths, cols}, panels, after_reader);
        packed = true;
        const auto add = own.size > 4 ? add_group<6> : own.size > 2 ? add_group<4> : add_group<2>;
        add(a, depths.size, panels.values, step, cols.size, sums, stride, fetcher);
      }
      if (depths.end() == job.k)
        for (int64_t i = 0; i < own.size; ++i)
          writer.write(rows.first + own.first + i, sums + i * stride);
    }
  }
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t sums = (job.tile_rows + kGemmRows) * sums_stride(job.tile_cols);
  const int64_t panels = round_up(job.tile_cols, kGemmCols) * (job.tile_depth + 1);
  return Writer::scratch_bytes(job.c, job.tile_cols) +
         line_bytes(sums + kGemmRows * kPitch + panels) + reader_bytes(job.a, job.tile_depth) +
         reader_bytes(job.b, job.tile_cols);
}

inline const Register<result_tiles, run, scratch_bytes> kGemm("gemm");

}  // namespace mmm::gemm
