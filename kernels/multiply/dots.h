// Dots computes only the entries that the result's mask keeps, however they are scattered, each as
// a row of A times a column of B. It skips no zero of either.
//
// To add in order of depth it gives each entry a lane, which takes a transpose per square of terms.
// The unordered variant gives each depth a lane instead, and is twice as fast; layers use it when
// they need not be reproducible.
#pragma once

#include "io/read.h"
#include "io/write.h"
#include "job.h"

namespace mmm::dots {

// A row's entries are padded to whole vectors with copies of its last one.
struct Entries {
  int32_t* starts;  // per row
  int32_t* counts;  // per row, without the padding
  uint16_t* cols;
  Real* sums;
};

template <int kVectors>
inline void add_vectors(const Real* a, int64_t depths, const Real* const* columns,
                        const uint16_t* cols, Real* sums) {
  const Real* b[kVectors][kLanes];
  Vec sum[kVectors], v[kLanes];
  for (int u = 0; u < kVectors; ++u) {
    for (int lane = 0; lane < kLanes; ++lane) b[u][lane] = columns[cols[u * kLanes + lane]];
    sum[u] = simd::load(sums + u * kLanes);
  }
  int64_t d = 0;
  for (; d + kLanes <= depths; d += kLanes)
#pragma GCC unroll 4
    for (int u = 0; u < kVectors; ++u) {
      simd::load_transposed(b[u], d, v);
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) sum[u] = simd::fma(simd::broadcast(a[d + i]), v[i], sum[u]);
    }
  for (; d < depths; ++d)
    for (int u = 0; u < kVectors; ++u) {
      Real terms[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) terms[lane] = b[u][lane][d];
      sum[u] = simd::fma(simd::broadcast(a[d]), simd::load(terms), sum[u]);
    }
  for (int u = 0; u < kVectors; ++u) simd::store(sums + u * kLanes, sum[u]);
}

// Each multiply-add waits for the one before it, so two vectors of entries take turns.
inline void add_ordered(const Real* a, int64_t depths, const Real* const* columns,
                        const uint16_t* cols, int64_t count, Real* sums) {
  int64_t e = 0;
  for (; e + kLanes < count; e += 2 * kLanes)
    add_vectors<2>(a, depths, columns, cols + e, sums + e);
  if (e < count) add_vectors<1>(a, depths, columns, cols + e, sums + e);
}

inline void add_unordered(const Real* a, int64_t depths, const Real* const* columns,
                          const uint16_t* cols, int64_t count, Real* sums) {
  constexpr int kTogether = min(4, kLanes);
  for (int64_t first = 0; first < count; first += kLanes) {
    Vec partial[kLanes] = {};
    for (int e = 0; e < min(kLanes, count - first); e += kTogether) {
      const Real* b[kTogether];
      Vec sum[kTogether] = {};
      for (int u = 0; u < kTogether; ++u) b[u] = columns[cols[first + e + u]];
      int64_t d = 0;
      for (; d + kLanes <= depths; d += kLanes)
        for (int u = 0; u < kTogether; ++u)
          sum[u] = simd::fma(simd::load(a + d), simd::load(b[u] + d), sum[u]);
      if (d < depths)
        for (int u = 0; u < kTogether; ++u)
          sum[u] = simd::fma(simd::load_up_to(a + d, depths - d),
                             simd::load_up_to(b[u] + d, depths - d), sum[u]);
      for (int u = 0; u < kTogether; ++u) partial[e + u] = sum[u];
    }
    simd::transpose(partial);
    Vec total = simd::load(sums + first);
    for (int lane = 0; lane < kLanes; ++lane) total += partial[lane];
    simd::store(sums + first, total);
  }
}

inline Entries list_entries(Writer& writer, Tile tile, Real* line, Scratch& scratch) {
  const int64_t capacity = tile.rows.size * round_up(tile.cols.size, kLanes) + kLanes;
  const Entries entries{scratch.take<int32_t>(tile.rows.size),
                        scratch.take<int32_t>(tile.rows.size), scratch.take<uint16_t>(capacity),
                        scratch.take<Real>(capacity)};
  uint8_t* kept = scratch.take<uint8_t>(tile.cols.size);
  for (int64_t i = 0, e = 0; i < tile.rows.size; ++i) {
    writer.find_kept({tile.rows.first + i, 1}, kept);
    writer.start(tile.rows.first + i, line);
    entries.starts[i] = e;
    for (int64_t col = 0; col < tile.cols.size; ++col) {
      entries.cols[e] = col;
      entries.sums[e] = line[col];
      e += kept[col] != 0;
    }
    entries.counts[i] = e - entries.starts[i];
    for (; e % kLanes; ++e) {
      entries.cols[e] = entries.cols[e - 1];
      entries.sums[e] = 0;
    }
  }
  return entries;
}

template <auto kAdd>
void run(const Job& job, int64_t task, Scratch scratch) {
  const Tile tile = result_tile(job, task);
  const Range rows = tile.rows, cols = tile.cols;
  const Matrix bt = transposed(job.b);
  // Copying aligns the columns and spreads them over cache sets, which pays once they are reused.
  const bool in_place =
      stored_by_rows(bt) && !is_narrow(bt) && !bt.mask && !bt.cols.select && rows.size <= kBand;
  const int64_t stride = (ceil_div(job.tile_depth, kLanes) | 1) * kLanes;
  Writer writer(job.c, cols, scratch);
  Real* line = scratch.take<Real>(round_up(cols.size, kLanes));
  const Entries entries = list_entries(writer, tile, line, scratch);
  const Real** columns = scratch.take<const Real*>(cols.size);
  Real* copies = scratch.take<Real>(in_place ? 0 : cols.size * stride);

  for (int64_t chunk = 0; chunk * job.tile_depth < job.k; ++chunk) {
    const Range depths = piece(chunk, job.tile_depth, job.k);
    for (int64_t j = 0; j < cols.size; ++j)
      columns[j] = in_place ? stored_row(bt, cols.first + j, depths.first) : copies + j * stride;
    if (!in_place)
      for_each_row(bt, {cols, depths}, scratch, [&](int64_t col, Line column) {
        column.copy_to(copies + (col - cols.first) * stride);
      });
    for_each_row(job.a, {rows, depths}, scratch, [&](int64_t row, Line a) {
      const int64_t i = row - rows.first, e = entries.starts[i];
      prefetch<2>(a.next, a.size * sizeof(Real));
      kAdd(a.data, a.size, columns, entries.cols + e, entries.counts[i], entries.sums + e);
    });
  }
  for (int64_t i = 0; i < rows.size; ++i) {
    memset(line, 0, round_up(cols.size, kLanes) * sizeof(Real));
    for (int64_t e = entries.starts[i]; e < entries.starts[i] + entries.counts[i]; ++e)
      line[entries.cols[e]] = entries.sums[e];
    writer.write(rows.first + i, line);
  }
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t entries =
      job.tile_rows *
      (round_up(job.tile_cols, kLanes) * (sizeof(Real) + sizeof(uint16_t)) + 2 * sizeof(int32_t));
  const int64_t columns = job.tile_cols * (line_bytes(job.tile_depth) + sizeof(Real*));
  return Writer::scratch_bytes(job.c, job.tile_cols) + 2 * line_bytes(job.tile_cols) + entries +
         columns + reader_bytes(transposed(job.b), job.tile_depth) +
         reader_bytes(job.a, job.tile_depth);
}

inline const Register<result_tiles, run<add_ordered>, scratch_bytes> kDots("dots");
inline const Register<result_tiles, run<add_unordered>, scratch_bytes> kDotsUnordered(
    "dots_unordered");

}  // namespace mmm::dots
