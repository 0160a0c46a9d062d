// Gemv is stream for a token or a few. Its time is the bytes of B, or in int8 widening them. It
// reads each live row once, in its own storage and where it lies, several of them side by side
// while the next ones are fetched. The rows of A share each widened vector, zeros and all, so with
// many rows that are sparse it wastes its multiply-adds.
//
// B is row-major, and has no mask and no selection of columns.
#pragma once

#include "io/read.h"
#include "io/write.h"
#include "job.h"

namespace mmm::gemv {

// Rows of B that are read side by side: enough to keep memory busy. More long ones would evict
// each other, but short ones need more to pay for starting a group.
inline constexpr int kDepths = 8, kShortDepths = 16, kShortBytes = 512;
inline constexpr int kMostRows = 4;      // whose sums are in registers together
inline constexpr int kChunk = 4096;      // depths of A that are listed together
inline constexpr int kStep = kScaleRun;  // columns: a cache line of the narrowest storage

// Some live depths. a[d * rows + row] meets lines[d], and the group after it is fetched meanwhile.
template <class Storage>
struct Group {
  int64_t size, rows;
  const Real* a;
  const Entry<Storage>* const* lines;
  const Bfloat16* const* scales;
};

// Adds one step of columns to kRows rows of sums.
template <int kRows, bool kFetch, class Storage>
[[gnu::always_inline]] inline void add_step(Group<Storage> group, const Real* a, int64_t col,
                                            Real* sums, int64_t stride) {
  constexpr int kVectors = min(kStep / kLanes, simd::kRegisters / 2 / (kRows == 3 ? 4 : kRows));
#pragma GCC unroll 1
  for (int64_t first = col; first < col + kStep; first += kVectors * kLanes) {
    Vec sum[kRows][kVectors];
#pragma GCC unroll 16
    for (int e = 0; e < kRows * kVectors; ++e)
      sum[e / kVectors][e % kVectors] =
          simd::load(sums + e / kVectors * stride + first + e % kVectors * kLanes);
#pragma GCC unroll 1
    for (int64_t d = 0; d < group.size; ++d) {
      if (kFetch)
        prefetch<2>(group.lines[d + group.size], kVectors * kLanes * sizeof(Entry<Storage>),
                    first * sizeof(Entry<Storage>));
      Vec scale{}, x[kRows];
      if constexpr (Storage::kScaled)
        scale = simd::broadcast(value_of(group.scales[d][uint64_t(col) / kStep]));
#pragma GCC unroll 4
      for (int i = 0; i < kRows; ++i) x[i] = simd::broadcast(a[d * group.rows + i]);
#pragma GCC unroll 16
      for (int v = 0; v < kVectors; ++v) {
        Vec b = Storage::widen(group.lines[d] + first + v * kLanes);
        if constexpr (Storage::kScaled) b *= scale;
#pragma GCC unroll 4
        for (int i = 0; i < kRows; ++i) sum[i][v] = simd::fma(x[i], b, sum[i][v]);
      }
    }
#pragma GCC unroll 16
    for (int e = 0; e < kRows * kVectors; ++e)
      simd::store(sums + e / kVectors * stride + first + e % kVectors * kLanes,
                  sum[e / kVectors][e % kVectors]);
  }
}

// One row of A and a full group, whose addresses and entries then stay in registers.
template <class Storage>
[[gnu::always_inline]] inline void add_to_one_row(Group<Storage> group, int64_t width, Real* sums) {
  const Entry<Storage>* lines[kDepths];
  Vec x[kDepths];
#pragma GCC unroll 8
  for (int d = 0; d < kDepths; ++d) {
    lines[d] = group.lines[d];
    x[d] = simd::broadcast(group.a[d]);
  }
  for (int64_t col = 0; col < width; col += kStep) {
    Vec scales[kDepths];
#pragma GCC unroll 8
    for (int d = 0; d < kDepths; ++d) {
      prefetch<2>(group.lines[d + kDepths] + col, kStep * sizeof(Entry<Storage>));
      if constexpr (Storage::kScaled)
        scales[d] = simd::broadcast(value_of(group.scales[d][uint64_t(col) / kStep]));
    }
#pragma GCC unroll 4
    for (int v = 0; v < kStep; v += kLanes) {
      Vec sum = simd::load(sums + col + v);
#pragma GCC unroll 8
      for (int d = 0; d < kDepths; ++d) {
        Vec b = Storage::widen(lines[d] + col + v);
        if constexpr (Storage::kScaled) b *= scales[d];
        sum = simd::fma(x[d], b, sum);
      }
      simd::store(sums + col + v, sum);
    }
  }
}

// The rows are kLast more than a multiple of kMostRows, and the width is a multiple of kStep.
template <int kLast, class Storage>
[[gnu::noinline]] void add_group(const Group<Storage>& given, int64_t width, Real* sums,
                                 int64_t stride) {
  const Group<Storage> group = given;
  const int64_t last = group.rows - kLast;
  for (int64_t d = group.size; d < 2 * group.size; ++d) {
    prefetch<2>(group.lines[d], 1,
                width * sizeof(Entry<Storage>) - 1);  // a line that the steps may miss
    if constexpr (Storage::kScaled)
      prefetch<2>(group.scales[d], width / kStep * sizeof(Bfloat16) + 1);
  }
  if (kLast == 1 && group.rows == 1 && group.size == kDepths)
    return add_to_one_row(group, width, sums);
  for (int64_t col = 0; col < width; col += kStep) {
    add_step<kLast, true>(group, group.a + last, col, sums + last * stride, stride);
    for (int64_t row = 0; row < last; row += kMostRows)
      add_step<kMostRows, false>(group, group.a + row, col, sums + row * stride, stride);
  }
}

template <class Storage>
inline auto group_adder(int64_t rows) {
  static constexpr decltype(&add_group<1, Storage>) kAdders[kMostRows] = {
      add_group<4, Storage>, add_group<1, Storage>, add_group<2, Storage>, add_group<3, Storage>};
  return kAdders[rows % kMostRows];
}

// Some depths of A, and those of them at which any row is live.
struct Chunk {
  Range depths;
  const Real** rows;
  const uint16_t* live;
  int64_t count;
};

inline Chunk read_chunk(const Matrix& a, Range rows, Range depths, Scratch& scratch) {
  const int64_t pitch = round_up(depths.size, kLanes) + kCacheLine / sizeof(Real);
  const Real** lines = scratch.take<const Real*>(rows.size);
  uint16_t* live = scratch.take<uint16_t>(depths.size + kListSlack);
  Real* copies = scratch.take<Real>(rows.size * pitch);
  const Real* any = copies;
  if (rows.size == 1 && stored_by_rows(a)) {
    any = lines[0] = RowReader(a, depths, scratch).read(rows.first, copies);
  } else {
    Real* bits = scratch.take<Real>(pitch);
    memset(bits, 0, pitch * sizeof(Real));
    for_each_row(a, {rows, depths}, scratch, [&](int64_t row, Line line) {
      Real* copy = copies + (row - rows.first) * pitch;
      lines[row - rows.first] = copy;
      line.for_each_vector([=](int64_t i, Vec v) {
        simd::store(copy + i, v);
        simd::store(bits + i, Vec(Bits(simd::load(bits + i)) | Bits(v)));
      });
    });
    any = bits;
  }
  return {depths, lines, live, Line(any, depths.size).find_live(live)};
}

// Some columns of the rows of B that live depths meet, in the order in which they are added.
template <class Storage>
class Lines {
 public:
  [[gnu::always_inline]] Lines(const Matrix& b, Range cols, int64_t room, Scratch& scratch)
      : b_(b),
        cols_(cols),
        together_(cols.size * sizeof(Entry<Storage>) <= kShortBytes ? kShortDepths : kDepths),
        lines_(scratch.take<const Entry<Storage>*>(room + kShortDepths)),
        scales_(scratch.take<const Bfloat16*>(room + kShortDepths)),
        ends_(scratch.take<Real>(kShortDepths * kStep)) {
    if (cols.size % kStep == 0) return;
    memset(ends_, 0, kShortDepths * kStep * sizeof(Real));
    for (int d = 0; d < 2 * kShortDepths; ++d) end_lines_[d] = ends_ + d % kShortDepths * kStep;
  }

  // Lists the depths first + live[i] from this position on, and the last again for the prefetches.
  [[gnu::always_inline]] void list(Range positions, int64_t first, const uint16_t* live) {
    const Matrix b = b_;
    const int64_t first_col = b.cols.first + cols_.first, end = positions.end();
    for (int64_t e = positions.first; e < end; ++e) {
      const int64_t row = stored_index(b.rows, first + *live++);
      lines_[e] = data() + row * b.rows.stride + first_col;
      if constexpr (Storage::kScaled) scales_[e] = scale_at(b, row, first_col);
      if (e < together_)
        prefetch<2>(lines_[e], min(cols_.size * sizeof(Entry<Storage>), kShortBytes / 2));
    }
    for (int64_t e = end; e < end + together_ && positions.size; ++e) {
      lines_[e] = lines_[end - 1];
      if constexpr (Storage::kScaled) scales_[e] = scales_[end - 1];
    }
  }

  // Adds a[e * rows + i] times line e to row i of the sums, for each e of the positions.
  [[gnu::always_inline]] void add(Range positions, const Real* a, int64_t rows, Real* sums,
                                  int64_t stride) const {
    const int64_t whole = cols_.size / kStep * kStep, rest = cols_.size - whole;
    for (int64_t e = positions.first; e < positions.end(); e += together_) {
      const int64_t size = min(together_, positions.end() - e);
      group_adder<Storage>(rows)({size, rows, a + e * rows, lines_ + e, scales_ + e}, whole, sums,
                                 stride);
      if (!rest) continue;
      for (int64_t d = 0; d < size; ++d) {
        prefetch<2>(lines_[e + d + size], rest * sizeof(Entry<Storage>) + kCacheLine,
                    whole * sizeof(Entry<Storage>));
        widen_line(b_, lines_[e + d] + whole - data(), rest, ends_ + d * kStep);
      }
      group_adder<Full>(rows)({size, rows, a + e * rows, end_lines_, nullptr}, kStep, sums + whole,
                              stride);
    }
  }

 private:
  const Entry<Storage>* data() const { return static_cast<const Entry<Storage>*>(b_.data); }

  const Matrix& b_;
  const Range cols_;
  const int64_t together_;
  const Entry<Storage>** const lines_;
  const Bfloat16** const scales_;
  Real* const ends_;  // the columns past the last whole step, which are widened apart
  const Real* end_lines_[2 * kShortDepths];
};

inline int64_t lines_bytes(int64_t room) {
  return 2 * (room + kShortDepths) * sizeof(void*) + line_bytes(kShortDepths * kStep);
}

inline bool can_read(const Job& job) {
  return stored_by_rows(job.b) && !job.b.mask && !job.b.cols.select && job.tile_cols % kStep == 0;
}

template <class Storage>
void add_chunk(const Matrix& b, const Chunk chunk, Tile tile, Real* sums, int64_t stride,
               Scratch scratch) {
  const int64_t rows = tile.rows.size, count = chunk.count;
  Lines<Storage> lines(b, tile.cols, count, scratch);
  Real* const a = scratch.take<Real>(count * rows);
  lines.list({0, count}, chunk.depths.first, chunk.live);
  for (int64_t i = 0; i < rows; ++i) {
    const Real* const row = chunk.rows[i];
    for (int64_t e = 0; e < count; ++e) a[e * rows + i] = row[chunk.live[e]];
  }
  lines.add({0, count}, a, rows, sums, stride);
}

// C[tile] = A[tile, depths] * B[depths, tile], by add(storage, chunk, sums, stride, scratch).
template <class Add>
void multiply(const Job& job, const Output& c, Tile tile, Range depths, Scratch scratch, Add add) {
  assert(can_read(job));
  const Range rows = tile.rows, cols = tile.cols;
  const int64_t stride = round_up(cols.size, kStep) + kCacheLine / sizeof(Real);
  Writer writer(c, cols, scratch);
  Real* sums = scratch.take<Real>(rows.size * stride);
  memset(sums, 0, rows.size * stride * sizeof(Real));
  if (c.accumulate)
    for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * stride);
  for (int64_t index = 0; index * kChunk < depths.size; ++index) {
    Scratch own = scratch;
    const Range part = piece(index, kChunk, depths.size);
    const Chunk chunk = read_chunk(job.a, rows, {depths.first + part.first, part.size}, own);
    with_entries(job.b.storage, [&](auto storage) { add(storage, chunk, sums, stride, own); });
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * stride);
}

inline void run(const Job& job, int64_t task, Scratch scratch) {
  const Tile tile = result_tile(job, task);
  multiply(job, job.c, tile, {0, job.k}, scratch, [&](auto storage, Chunk chunk, auto... rest) {
    add_chunk<decltype(storage)>(job.b, chunk, tile, rest...);
  });
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t depths = min(job.k, kChunk);
  const int64_t per_row = line_bytes(job.tile_cols) + 2 * line_bytes(depths);
  return Writer::scratch_bytes(job.c, job.tile_cols) + (job.tile_rows + 1) * per_row +
         reader_bytes(job.a, depths) + lines_bytes(depths);
}

inline const Register<result_tiles, run, scratch_bytes> kGemv("gemv");

}  // namespace mmm::gemv
