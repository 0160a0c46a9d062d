// Column dots is dots for a few tokens over weights that lie by neuron. It reads just the columns
// of B that some row keeps, once, in their own storage and where they lie, and fetches the next
// ones meanwhile. It adds in no fixed order. Many rows would pass through L1 for every column.
//
// B is column-major, and has no mask and no selection of rows.
#pragma once

#include "io/read.h"
#include "io/write.h"
#include "job.h"

namespace mmm::column_dots {

inline constexpr int kStep = kScaleRun;  // depths: a cache line of the narrowest storage
inline constexpr int kMostCols = 4;      // that are read side by side
inline constexpr int kChains = 4;        // of multiply-adds, to hide their latency
using RowSet = uint32_t;                 // a bit for each row of a tile

template <class Storage>
struct Column {
  const Entry<Storage>* values;
  const Bfloat16* scales;
  int64_t col;
  RowSet rows;
};

// Some rows of A, filled up with zeros to whole steps, and their sums.
struct Rows {
  const Real* a[4];
  Real* sums[4];
};

// By halves, which the compiler adds as vectors.
[[gnu::always_inline]] inline Real total(Vec v) {
  Real lanes[kLanes];
  simd::store(lanes, v);
#pragma GCC unroll 4
  for (int half = kLanes / 2; half; half /= 2)
#pragma GCC unroll 8
    for (int lane = 0; lane < half; ++lane) lanes[lane] += lanes[lane + half];
  return lanes[0];
}

// Sets the sums of kRows rows by kCols columns. The kCols columns after those are fetched.
template <int kRows, int kCols, class Storage>
[[gnu::noinline]] void multiply(const Rows& rows, const Column<Storage>* columns, int64_t k) {
  constexpr int kCopies = max(1, kChains / (kRows * kCols));
  Vec sum[kRows * kCols][kCopies] = {};
  const auto add_step = [&](int64_t depth, auto step_of) __attribute__((always_inline)) {
    Vec scale[kCols] = {};
    if constexpr (Storage::kScaled)
#pragma GCC unroll 4
      for (int j = 0; j < kCols; ++j)
        scale[j] = simd::broadcast(value_of(columns[j].scales[uint64_t(depth) / kStep]));
#pragma GCC unroll 2
    for (int first = 0; first < kStep; first += kCopies * kLanes)
#pragma GCC unroll 16
      for (int e = 0; e < kCopies * kCols; ++e) {
        const int copy = e / kCols, j = e % kCols, at = first + copy * kLanes;
        Vec b = Storage::widen(step_of(j) + at);
        if constexpr (Storage::kScaled) b *= scale[j];
#pragma GCC unroll 4
        for (int i = 0; i < kRows; ++i) {
          Vec& own = sum[i * kCols + j][copy];
          own = simd::fma(simd::load(rows.a[i] + depth + at), b, own);
        }
      }
  };
  int64_t depth = 0;
  for (; depth + kStep <= k; depth += kStep) {
#pragma GCC unroll 4
    for (int j = 0; j < kCols; ++j)
      prefetch<2>(columns[kCols + j].values + depth, kStep * sizeof(Entry<Storage>));
    add_step(depth, [&](int j) { return columns[j].values + depth; });
  }
  if constexpr (std::is_same_v<Storage, Full>) {
#pragma GCC unroll 1
    for (; depth < k; depth += kLanes)
#pragma GCC unroll 4
      for (int j = 0; j < kCols; ++j) {
        const Vec b = simd::load_up_to(columns[j].values + depth, k - depth);
#pragma GCC unroll 4
        for (int i = 0; i < kRows; ++i)
          sum[i * kCols + j][0] =
              simd::fma(simd::load(rows.a[i] + depth), b, sum[i * kCols + j][0]);
      }
  } else if (depth < k) {
    Entry<Storage> ends[kCols][kStep] = {};
    for (int j = 0; j < kCols; ++j)
      memcpy(ends[j], columns[j].values + depth, (k - depth) * sizeof(Entry<Storage>));
    add_step(depth, [&](int j) { return ends[j]; });
  }
#pragma GCC unroll 16
  for (int e = 0; e < kRows * kCols; ++e) {
#pragma GCC unroll 4
    for (int copy = 1; copy < kCopies; ++copy) sum[e][0] += sum[e][copy];
    rows.sums[e / kCols][columns[e % kCols].col] = total(sum[e][0]);
  }
}

// Does the first column, and those after it that the same rows keep. Returns how many.
template <class Storage>
int multiply_next(const Column<Storage>* columns, const Real* a, int64_t k, Real* sums,
                  int64_t stride) {
  const RowSet kept = columns->rows;
  int alike = 1;
  while (alike < kMostCols && columns[alike].rows == kept) ++alike;
  const int live = __builtin_popcount(kept);
  const int count = live == 1 && alike == 4 ? 4 : live > 2 && alike >= 2 ? 2 : 1;
  if constexpr (Storage::kScaled)
    for (int j = count; j < 2 * count; ++j)
      prefetch<2>(columns[j].scales, k / kStep * sizeof(Bfloat16) + 1);
  for (RowSet left = kept; left;) {
    const int size = __builtin_popcount(left);
    Rows rows;
    for (int i = 0, row = 0; i < 4; ++i, left &= left - 1) {
      if (left) row = __builtin_ctz(left);  // or else the last one again
      rows.a[i] = a + row * (round_up(k, kStep) + kLanes);
      rows.sums[i] = sums + row * stride;
    }
    const auto chosen = count == 4   ? multiply<1, 4, Storage>
                        : count == 2 ? multiply<4, 2, Storage>
                        : size > 2   ? multiply<4, 1, Storage>
                        : size == 2  ? multiply<2, 1, Storage>
                                     : multiply<1, 1, Storage>;
    chosen(rows, columns, k);
  }
  return count;
}

template <class Storage>
void multiply_kept(const Job& job, Range cols, const RowSet* kept, const Real* a, Real* sums,
                   int64_t stride, Scratch scratch) {
  const Matrix& b = job.b;
  auto* const columns = scratch.take<Column<Storage>>(cols.size + 2 * kMostCols);
  int64_t count = 0;
  for (int64_t j = 0; j < cols.size; ++j) {
    if (!kept[j]) continue;
    const int64_t stored = stored_index(b.cols, cols.first + j);
    columns[count++] = {static_cast<const Entry<Storage>*>(b.data) + stored * b.cols.stride,
                        Storage::kScaled ? scale_at(b, stored, 0) : nullptr, j, kept[j]};
  }
  for (int64_t j = count; j < count + 2 * kMostCols && count; ++j)
    columns[j] = {columns[j - 1].values, columns[j - 1].scales, 0, 0};
  for (int64_t j = 0; j < count;) j += multiply_next(columns + j, a, job.k, sums, stride);
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  assert(!job.b.mask && !job.b.rows.select && !job.b.rows.first && !job.c.accumulate);
  assert(job.tile_rows <= 8 * int64_t{sizeof(RowSet)});
  const Tile tile = result_tile(job, task);
  const Range rows = tile.rows, cols = tile.cols;
  const int64_t stride = round_up(cols.size, kLanes), pitch = round_up(job.k, kStep) + kLanes;
  Writer writer(job.c, cols, scratch);
  Real* const sums = scratch.take<Real>(rows.size * stride);
  Real* const a = scratch.take<Real>(rows.size * pitch);
  RowSet* const kept = scratch.take<RowSet>(cols.size);
  uint8_t* const bytes = scratch.take<uint8_t>(cols.size);
  memset(sums, 0, rows.size * stride * sizeof(Real));
  memset(kept, 0, cols.size * sizeof(RowSet));
  for (int64_t i = 0; i < rows.size; ++i) {
    memset(a + (i + 1) * pitch - kLanes - kStep, 0, kStep * sizeof(Real));
    writer.find_kept({rows.first + i, 1}, bytes);
    for (int64_t j = 0; j < cols.size; ++j) kept[j] |= RowSet{bytes[j] != 0} << i;
  }
  for (int64_t part = 0; part * kMaxLine < job.k; ++part)
    for_each_row(job.a, {rows, piece(part, kMaxLine, job.k)}, scratch, [&](int64_t row, Line line) {
      line.copy_to(a + (row - rows.first) * pitch + part * kMaxLine);
    });
  with_entries(job.b.storage, [&](auto storage) {
    multiply_kept<decltype(storage)>(job, cols, kept, a, sums, stride, scratch);
  });
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * stride);
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t lists =
      (job.tile_cols + 2 * kMostCols) * (sizeof(Column<Full>) + sizeof(RowSet) + 1);
  return Writer::scratch_bytes(job.c, job.tile_cols) + lists + reader_bytes(job.a, kMaxLine) +
         job.tile_rows * (line_bytes(job.tile_cols) + line_bytes(job.k));
}

inline const Register<result_tiles, run, scratch_bytes> kColumnDots("column_dots");

}  // namespace mmm::column_dots
