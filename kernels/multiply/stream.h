// Stream packs nothing. It reads, where they lie, just the rows of B that a few rows of A need,
// tile_depth of them side by side, and so runs at the speed of memory. With more rows, packing B
// pays. Its exact variants leave out the zeros of B too, and redo the rows that came out NaN.
#pragma once

#include <type_traits>

#include "io/read.h"
#include "io/write.h"
#include "job.h"

namespace mmm::stream {

struct Plain {
  static Vec add(Vec scale, Vec b, Vec sum) { return simd::fma(scale, b, sum); }
};

struct Exact {
  static Vec add(Vec scale, Vec b, Vec sum) {
    return simd::fma(simd::where(b != Vec{}, scale), b, sum);
  }
};

// Exact, and rounds as the other back ends do even where the instruction set has no FMA.
struct Fused {
  static float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
  static double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }

  static Vec add(Vec scale, Vec b, Vec sum) {
    if (simd::kFused) return Exact::add(scale, b, sum);
    for (int lane = 0; lane < kLanes; ++lane)
      if (b[lane] != 0) sum[lane] = fma(scale[lane], b[lane], sum[lane]);
    return sum;
  }
};

inline constexpr int kChunk = 1024;  // depths of A that are looked at together
inline constexpr int kPitch = kChunk + kCacheLine / sizeof(Real);
inline constexpr int kNarrowAhead = 4;  // rows of B fetched ahead of the one being widened
inline constexpr int kSlot = kBand + kListSlack;

// Up to kBand rows of B, and for each row of A the non-zeros that meet them.
struct Group {
  const Real* lines[kBand];
  const Real* next_lines[kBand];  // to prefetch
  int64_t next_count;
  int64_t rows;
  int64_t* counts;
  Real* values;     // [rows][kSlot]
  uint16_t* which;  // [rows][kSlot], into lines
};

// Fetches the next group's lines one after another, in even doses, which memory serves best.
struct Fetcher {
  int64_t line_bytes, dose_bytes = 0, line = 0, done = 0;

  // To fetch as many vectors as are read, over so many turns.
  void pace(int64_t vectors, int64_t turns) {
    dose_bytes = round_up(ceil_div(vectors * simd::kBytes, turns), kCacheLine);
  }

  void fetch(const Group& group) {
    if (line >= group.next_count) return;
    prefetch<2>(group.next_lines[line], min(dose_bytes, line_bytes - done), done);
    if ((done += dose_bytes) < line_bytes) return;
    done = 0;
    ++line;
  }
};

template <class Term, int kVectors, class Load>
[[gnu::always_inline]] inline void add_segment(const Group& group, int64_t col, Real* sums,
                                               int64_t stride, Fetcher& fetcher, Load load) {
  sums += col;
  for (int64_t i = 0; i < group.rows; ++i, sums += stride) {
    fetcher.fetch(group);
    const int64_t first = i * kSlot, end = first + group.counts[i];
    if (first == end) continue;
    Vec sum[kVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) sum[v] = simd::load(sums + v * kLanes);
    for (int64_t e = first; e < end; ++e) {
      const Vec scale = simd::broadcast(group.values[e]);
      const Real* b = group.lines[group.which[e]] + col;
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) sum[v] = Term::add(scale, load(b + v * kLanes), sum[v]);
    }
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) simd::store(sums + v * kLanes, sum[v]);
  }
}

// Where A is mostly live, kDenseRows rows share each load of B, zeros and all. B's lines are often
// a power of two apart and would evict each other from L1, so each segment is copied.
inline constexpr int kDenseRows = 4, kDenseVectors = simd::kRegisters / 8;

// The first rows make the copy as they go.
template <bool kCopies>
[[gnu::always_inline]] inline void add_dense_rows(const Group& group, const Real* a, int64_t depths,
                                                  int64_t col, Vec (*copy)[kDenseVectors],
                                                  Real* sums, int64_t stride) {
  Vec sum[kDenseRows][kDenseVectors];
#pragma GCC unroll 4
  for (int i = 0; i < kDenseRows; ++i)
    for (int v = 0; v < kDenseVectors; ++v) sum[i][v] = simd::load(sums + i * stride + v * kLanes);
#pragma GCC unroll 4
  for (int64_t d = 0; d < depths; ++d) {
    Vec b[kDenseVectors];
    for (int v = 0; v < kDenseVectors; ++v)
      b[v] = kCopies ? copy[d][v] = simd::load(group.lines[d] + col + v * kLanes) : copy[d][v];
#pragma GCC unroll 4
    for (int i = 0; i < kDenseRows; ++i) {
      const Vec scale = simd::broadcast(a[i * kPitch + d]);
      for (int v = 0; v < kDenseVectors; ++v) sum[i][v] = simd::fma(scale, b[v], sum[i][v]);
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < kDenseRows; ++i)
    for (int v = 0; v < kDenseVectors; ++v) simd::store(sums + i * stride + v * kLanes, sum[i][v]);
}

inline void add_dense_segment(const Group& group, const Real* a, int64_t depths, int64_t col,
                              Real* sums, int64_t stride, Fetcher& fetcher) {
  Vec copy[kBand][kDenseVectors];
  fetcher.fetch(group);
  add_dense_rows<true>(group, a, depths, col, copy, sums + col, stride);
  for (int64_t row = kDenseRows; row < group.rows; row += kDenseRows) {
    fetcher.fetch(group);
    add_dense_rows<false>(group, a + row * kPitch, depths, col, copy, sums + row * stride + col,
                          stride);
  }
}

// a[i * kPitch + d] is the entry of row i that meets group.lines[d].
template <class Term>
[[gnu::noinline]] void add_group(Group& group, const Real* a, int64_t depths, int64_t width,
                                 Real* sums, int64_t stride) {
  int64_t live = 0;
  for (int64_t i = 0; i < group.rows; ++i)
    live += group.counts[i] =
        Line(a + i * kPitch, depths).compress(group.values + i * kSlot, group.which + i * kSlot);
  const auto whole = [](const Real* p) { return simd::load(p); };
  Fetcher fetcher{width * int64_t{sizeof(Real)}};
  fetcher.pace(depths * kDenseVectors, ceil_div(group.rows, kDenseRows));
  int64_t col = 0;
  if (std::is_same_v<Term, Plain> && group.rows > kDenseRows &&
      5 * live > 2 * round_up(group.rows, kDenseRows) * depths)
    for (; col + kDenseVectors * kLanes <= width; col += kDenseVectors * kLanes)
      add_dense_segment(group, a, depths, col, sums, stride, fetcher);
  fetcher.pace(depths * 8, group.rows);
  for (; col + 8 * kLanes <= width; col += 8 * kLanes)
    add_segment<Term, 8>(group, col, sums, stride, fetcher, whole);
  for (; col + 4 * kLanes <= width; col += 4 * kLanes)
    add_segment<Term, 4>(group, col, sums, stride, fetcher, whole);
  for (; col < width; col += kLanes)
    add_segment<Term, 1>(group, col, sums, stride, fetcher,
                         [=](const Real* p) { return simd::load_up_to(p, width - col); });
}

// Lists the depths at which some row is live, and moves their entries to the front of each row.
inline int64_t drop_dead_depths(Real* a, int64_t rows, int64_t depths, uint16_t* live) {
  Real any[kChunk];
  for (int64_t d = 0; d < depths; d += kLanes) {
    Bits bits{};
    for (int64_t i = 0; i < rows; ++i) bits |= Bits(simd::load(a + i * kPitch + d));
    simd::store(any + d, Vec(bits));
  }
  const int64_t count = Line(any, depths).find_live(live);
  if (count < depths)
    for (Real* row = a; row < a + rows * kPitch; row += kPitch)
      for (int64_t d = 0; d < count; ++d) row[d] = row[live[d]];
  return count;
}

template <class Term>
void add_stored_rows(const Job& job, Group& group, Real* a, Range depths, Range cols, Real* sums,
                     int64_t stride, Scratch scratch) {
  uint16_t* live = scratch.take<uint16_t>(kChunk + kListSlack);
  Real* buffers = scratch.take<Real>(job.tile_depth * stride);
  RowReader reader(job.b, cols, scratch);
  const int64_t count = drop_dead_depths(a, group.rows, depths.size, live);
  for (int64_t first = 0; first < count; first += job.tile_depth) {
    const int64_t size = min(job.tile_depth, count - first);
    for (int64_t d = 0; d < size; ++d) {
      if (is_narrow(job.b) && first + d + kNarrowAhead < count)
        fetch_row<2>(job.b, depths.first + live[first + d + kNarrowAhead], cols.first,
                     cols.size * entry_bytes(job.b));
      group.lines[d] = reader.read(depths.first + live[first + d], buffers + d * stride);
    }
    group.next_count = job.b.cols.select || is_narrow(job.b) ? 0 : min(size, count - first - size);
    for (int64_t d = 0; d < group.next_count; ++d)
      group.next_lines[d] = stored_row(job.b, depths.first + live[first + size + d], cols.first);
    add_group<Term>(group, a + first, size, cols.size, sums, stride);
  }
}

template <class Term>
void add_stored_columns(const Job& job, Group& group, const Real* a, Range depths, Range cols,
                        Real* sums, int64_t stride, Scratch scratch) {
  BandReader reader(job.b, cols, scratch);
  for (int d = 0; d < kBand; ++d) group.lines[d] = reader.row(d);
  group.next_count = 0;
  for (int64_t first = 0; first < depths.size; first += kBand) {
    const int64_t size = min(kBand, depths.size - first);
    unsigned any = 0;
    for (int64_t i = 0; i < group.rows && !any; ++i)
      Line(a + i * kPitch + first, size).for_each_vector([&](int64_t, Vec v) {
        any |= simd::live_lanes(v);
      });
    if (!any) continue;
    reader.read({depths.first + first, size});
    add_group<Term>(group, a + first, size, cols.size, sums, stride);
  }
}

template <class Term>
void run(const Job& job, int64_t task, Scratch scratch) {
  assert(job.tile_depth <= kBand);
  const Tile tile = result_tile(job, task);
  const Range rows = tile.rows, cols = tile.cols;
  const int64_t stride = round_up(cols.size, kLanes) + kCacheLine / sizeof(Real);
  Writer writer(job.c, cols, scratch);
  const int64_t spare_rows = round_up(rows.size, kDenseRows) - rows.size;
  Real* sums = scratch.take<Real>((rows.size + spare_rows) * stride);
  Real* a = scratch.take<Real>((rows.size + spare_rows) * kPitch);
  if (rows.size > kDenseRows) {
    memset(sums + rows.size * stride, 0, spare_rows * stride * sizeof(Real));
    memset(a + rows.size * kPitch, 0, spare_rows * kPitch * sizeof(Real));
  }
  Group group;
  group.rows = rows.size;
  group.counts = scratch.take<int64_t>(rows.size);
  group.values = scratch.take<Real>(rows.size * kSlot);
  group.which = scratch.take<uint16_t>(rows.size * kSlot);

  for (int64_t i = 0; i < rows.size; ++i) writer.start(rows.first + i, sums + i * stride);
  for (int64_t chunk = 0; chunk * kChunk < job.k; ++chunk) {
    const Range depths = piece(chunk, kChunk, job.k);
    for_each_row(job.a, {rows, depths}, scratch,
                 [&](int64_t row, Line line) { line.copy_to(a + (row - rows.first) * kPitch); });
    if (stored_by_rows(job.b))
      add_stored_rows<Term>(job, group, a, depths, cols, sums, stride, scratch);
    else
      add_stored_columns<Term>(job, group, a, depths, cols, sums, stride, scratch);
  }
  for (int64_t i = 0; i < rows.size; ++i) writer.write(rows.first + i, sums + i * stride);
}

inline int64_t scratch_bytes(const Job& job) {
  const int64_t width = line_bytes(job.tile_cols);
  const int64_t per_row = width + line_bytes(kPitch) + 2 * line_bytes(kSlot);
  return Writer::scratch_bytes(job.c, job.tile_cols) + (job.tile_rows + kDenseRows) * per_row +
         line_bytes(kChunk) + job.tile_depth * width + reader_bytes(job.a, kChunk) +
         reader_bytes(job.b, job.tile_cols);
}

inline const Register<result_tiles, run<Plain>, scratch_bytes> kStream("stream");
inline const Register<result_tiles, run<Exact>, scratch_bytes> kStreamExact("stream_exact");
inline const Register<result_tiles, run<Fused>, scratch_bytes> kStreamFused("stream_fused");

}  // namespace mmm::stream
