// Up to 8 rows of A times a B in int4x2: a masked product over the planes, whose mask is found from
// A. It is summed in whole numbers, so the order of the terms, the threads and the other rows
// change no bit.
//
// A task takes tile_depth rows and tile_cols columns of B. If that is not all of its rows, the sums
// go to `parts`, and a second step adds those up. B has no mask. Its rows lie in one range, as do
// its runs.
#pragma once

#include <algorithm>
#include <new>

#include "io/read.h"
#include "io/write.h"
#include "job.h"
#include "planes/choice.h"
#include "planes/sums.h"

namespace mmm::planes {

struct PlanesJob {
  Job job;
  uint32_t* parts;  // [part][run][m][64]
  double* units;    // [m], of those
  int64_t fused;    // whether this CPU has simd::add_products<true>
  MMM_FIELDS(PlanesJob, job, parts, units, fused)
};

inline constexpr int kChunk = Terms::kChunk;

inline int64_t part_count(const Job& job) { return ceil_div(job.k, job.tile_depth); }
inline int64_t sums_size(int64_t rows, int64_t cols) { return rows * round_up(cols, kScaleRun); }

// What one task adds up.
class Part {
 public:
  Part(const PlanesJob& step, const Choice* choices, Range depths, Range cols, uint32_t* sums)
      : b_(step.job.b),
        choices_(choices),
        rows_(step.job.m),
        first_row_(stored_index(step.job.b.rows, 0)),
        depths_(depths),
        runs_{stored_index(step.job.b.cols, cols.first) / kScaleRun, cols.size / kScaleRun},
        has_rest_(cols.size % kScaleRun),
        fused_(step.fused),
        sums_(sums) {}

  void add(Scratch scratch) const {
    const RunSums sums(b_, runs_, rows_, sums_, scratch);
    Bits too_large{};
    for (int64_t index = 0; index * kChunk < depths_.size && runs_.size; ++index) {
      const Range chunk = piece(index, kChunk, depths_.size);
      Scratch own = scratch;
      const Terms terms = list_terms({depths_.first + chunk.first, chunk.size}, too_large, own);
      if (!terms.count) continue;
      fused_ ? sums.add<simd::kMayFuseProducts>(terms) : sums.add<false>(terms);
    }
    sums.settle();
    if (has_rest_) memset(sums_of(runs_.size, 0), 0, sums_size(rows_, 1) * sizeof *sums_);
    for (int64_t row = 0; row < rows_ && (has_rest_ || simd::any(too_large)); ++row)
      add_leftovers(row);
  }

 private:
  static float weight_of(int plane) { return plane == kHigh ? 1 : 1.0f / kBase; }

  uint32_t* sums_of(int64_t run, int64_t row) const {
    return sums_ + (run * rows_ + row) * kScaleRun;
  }

  // Those that any row reads: the high plane of 64 depths, then their low plane, and so on. So a
  // low plane finds its scales in the cache.
  Terms list_terms(Range depths, Bits& too_large, Scratch& scratch) const {
    const int64_t stride = round_up(depths.size, kLanes), blocks = ceil_div(stride, kWordBits);
    uint16_t* const numbers = scratch.take<uint16_t>(kPlaneCount * stride + Terms::kSlack);
    float* const inputs = scratch.take<float>(rows_ * kPlaneCount * stride);
    uint64_t live[kChunk / kWordBits][kPlaneCount];
    memset(live, 0, blocks * sizeof *live);
    for (int64_t row = 0; row < rows_; ++row)
      too_large |= find_inputs(choices_[row], depths.first, stride,
                               inputs + row * kPlaneCount * stride, live);
    uint16_t* end = numbers;
    for (int64_t block = 0; block < blocks; ++block)
      for (const int plane : {kHigh, kLow})
        end = append_bits(live[block][plane], plane * kChunk + block * kWordBits, end);
    if (end > numbers) std::fill_n(end, Terms::kSlack, end[-1]);
    return {numbers, end - numbers, inputs, stride, first_row_ + depths.first};
  }

  // Of one row, for each plane. Returns whether it left out any that is too large.
  static Bits find_inputs(const Choice choice, int64_t first, int64_t count, float* inputs,
                          uint64_t (*live)[kPlaneCount]) {
    Bits too_large{};
    for (int64_t block = 0; block < count; block += kWordBits) {
      uint64_t words[kPlaneCount] = {};
      for (int64_t i = block; i < min(count, block + kWordBits); i += kLanes) {
        const Vec x = choice.in_units(first + i);
        const Bits fits = choice.fits(first + i);
        const Bits reads[] = {choice.reads(kHigh, first + i), choice.reads(kLow, first + i)};
        too_large |= reads[kHigh] & ~fits;
#pragma GCC unroll 2
        for (int plane = 0; plane < kPlaneCount; ++plane) {
          const Vec own = simd::where(reads[plane] & fits, x * weight_of(plane));
          simd::store(inputs + plane * count + i, own);
          words[plane] |= uint64_t{simd::live_lanes(own)} << (i - block);
        }
      }
      for (const int plane : {kHigh, kLow}) live[block / kWordBits][plane] |= words[plane];
    }
    return too_large;
  }

  // In 32 bits: the terms whose factors need them, and the columns past the last whole run.
  [[gnu::noinline]] void add_leftovers(int64_t row) const {
    const Choice choice = choices_[row];
    for (int64_t d = depths_.first; d < depths_.end(); d += kLanes)
      for (const int plane : {kHigh, kLow}) {
        const Bits reads = choice.reads(plane, d);
        for_each_lane(reads & ~choice.fits(d), [&](int lane) {
          add_runs(row, plane, first_row_ + d + lane,
                   choice.exactly_in_units(d + lane) * weight_of(plane));
        });
        if (!has_rest_) continue;
        for_each_lane(reads, [&](int lane) {
          add_rest(row, plane, first_row_ + d + lane,
                   choice.exactly_in_units(d + lane) * weight_of(plane));
        });
      }
  }

  template <class Visit>
  static void for_each_lane(Bits lanes, Visit visit) {
    for (unsigned bits = simd::set_lanes(lanes); bits; bits &= bits - 1) visit(__builtin_ctz(bits));
  }

  uint32_t factor(double input, int64_t b_row, int64_t run) const {
    const double rounded = input * value_of(*b_.scales(b_row, runs_.first + run)) + 0x1.8p52;
    return bits_as<uint32_t>(&rounded);
  }

  void add_runs(int64_t row, int plane, int64_t b_row, double input) const {
    for (int64_t run = 0; run < runs_.size; ++run) {
      const uint32_t own = factor(input, b_row, run);
      const int16_t* const words = b_.words(plane, b_row, runs_.first + run);
      simd::Words* const sums = reinterpret_cast<simd::Words*>(sums_of(run, row));
      prefetch(words, 1, kPrefetchBytes / 4);
#pragma GCC unroll 16
      for (int col = 0; col < kScaleRun; col += kLanes)
        sums[col / kLanes] += simd::Words(Planes::digits(words, col)) * own;
    }
  }

  void add_rest(int64_t row, int plane, int64_t b_row, double input) const {
    const uint32_t own = factor(input, b_row, runs_.size);
    const int8_t* __restrict const bytes = b_.rest(b_row);
    uint32_t* __restrict const sums = sums_of(runs_.size, row);
    const int64_t count = b_.rest_size();
    if (plane == kHigh)
      for (int64_t i = 0; i < count; ++i) sums[i] += own * (bytes[i] >> kDigitBits);
    else
      for (int64_t i = 0; i < count; ++i)
        sums[i] += own * ((bytes[i] & (kBase - 1)) - kDigitOffset);
  }

  const Planes b_;
  const Choice* const choices_;
  const int64_t rows_, first_row_;
  const Range depths_, runs_;  // the whole runs
  const bool has_rest_, fused_;
  uint32_t* const sums_;
};

// Adds up the parts, which lie `stride` apart, and writes C.
inline void write(const Job& job, Range cols, const uint32_t* sums, int64_t parts, int64_t stride,
                  const double* units, Scratch scratch) {
  const Bfloat16* const columns = Planes(job.b).columns() + stored_index(job.b.cols, cols.first);
  Writer writer(job.c, cols, scratch);
  float* const line = scratch.take<float>(round_up(cols.size, kLanes));
  for (int64_t row = 0; row < job.m; ++row) {
    // A float may not hold the unit, but it holds these two factors of it.
    const double unit = units[row] * kBase;
    const float second = unit < 0x1p-60 ? 0x1p-100f : unit > 0x1p60 ? 0x1p100f : 1;
    const float first = float(unit / second);
    for (int64_t col = 0; col < cols.size; col += kLanes) {
      const uint32_t* own = sums + (col / kScaleRun * job.m + row) * kScaleRun + col % kScaleRun;
      simd::Words total = bits_as<simd::Words>(own);
      for (int64_t part = 1; part < parts; ++part) total += bits_as<simd::Words>(own += stride);
      const Vec column = widen_up_to<Bfloat16Storage>(columns + col, cols.size - col);
      simd::store(line + col, __builtin_convertvector(Bits(total), Vec) * column * first * second);
    }
    writer.write(row, line);
  }
}

inline int64_t write_bytes(const Job& job, int64_t cols) {
  return Writer::scratch_bytes(job.c, cols) + line_bytes(cols);
}

// Whole rows, each with zeros after it.
inline float* read_rows(const Job& job, Scratch& scratch) {
  const int64_t stride = round_up(job.k, kDepthsTogether);
  float* const rows = scratch.take<float>(job.m * stride);
  for (int64_t row = 1; row <= job.m; ++row)
    memset(rows + row * stride - kDepthsTogether, 0, kDepthsTogether * sizeof(float));
  for (int64_t index = 0; index * kMaxLine < job.k; ++index)
    for_each_row(
        job.a, {{0, job.m}, piece(index, kMaxLine, job.k)}, scratch,
        [&](int64_t row, Line line) { line.copy_to(rows + row * stride + index * kMaxLine); });
  return rows;
}

inline int64_t tasks(const PlanesJob& step) {
  return part_count(step.job) * result_tiles(step.job);
}

inline void run(const PlanesJob& step, int64_t task, Scratch scratch) {
  const Job& job = step.job;
  assert(job.m <= kMostRows && job.tile_rows >= job.m && job.b.cols.first % kScaleRun == 0);
  assert(job.n % kScaleRun == 0 || job.b.cols.first + job.n == job.b.pitch);
  assert(job.tile_depth % kDepthsTogether == 0 && job.tile_cols % kScaleRun == 0);
  const int64_t tiles = result_tiles(job), part = task / tiles;
  const int64_t first_row = stored_index(job.b.rows, 0);
  const Range cols = result_tile(job, task % tiles).cols;
  const Range depths = piece(part, job.tile_depth, job.k);
  const Planes b(job.b);
  prefetch(b.peaks() + first_row, job.k * sizeof(Bfloat16));
  prefetch(b.sizes() + first_row, job.k * sizeof(Bfloat16));
  prefetch<2>(b.columns() + stored_index(job.b.cols, cols.first),
              part ? 0 : cols.size * sizeof(Bfloat16));

  const float* const rows = read_rows(job, scratch);
  Choice* const choices = scratch.take<Choice>(job.m);
  double units[kMostRows];
  for (int64_t row = 0; row < job.m; ++row) {
    const float* const x = rows + row * round_up(job.k, kDepthsTogether);
    units[row] = (new (choices + row) Choice(x, job.k, b, first_row, scratch))->unit();
  }
  // Not in `parts`: the CPU would fetch ahead into another thread's sums, and take them from it.
  uint32_t* const sums = scratch.take<uint32_t>(sums_size(job.m, cols.size));
  Part(step, choices, depths, cols, sums).add(scratch);
  if (part_count(job) == 1) return write(job, cols, sums, 1, 0, units, scratch);
  memcpy(step.parts + part * sums_size(job.m, job.n) + job.m * cols.first, sums,
         sums_size(job.m, cols.size) * sizeof *sums);
  if (task == 0) memcpy(step.units, units, job.m * sizeof *units);
}

inline int64_t scratch_bytes(const PlanesJob& step) {
  const Job& job = step.job;
  const int64_t terms = line_bytes(kPlaneCount * min(job.tile_depth, kChunk) + Terms::kSlack);
  const int64_t per_row = 2 * line_bytes(job.k) + sizeof(Choice) + terms +
                          line_bytes(job.tile_cols) + line_bytes(job.tile_cols / kScaleRun);
  return job.m * per_row + terms + reader_bytes(job.a, kMaxLine) + write_bytes(job, job.tile_cols);
}

inline constexpr int kTotalCols = 4 * kScaleRun;

inline int64_t total_tasks(const PlanesJob& step) { return ceil_div(step.job.n, kTotalCols); }

inline void run_total(const PlanesJob& step, int64_t task, Scratch scratch) {
  const Job& job = step.job;
  const Range cols = piece(task, kTotalCols, job.n);
  write(job, cols, step.parts + job.m * cols.first, part_count(job), sums_size(job.m, job.n),
        step.units, scratch);
}

inline int64_t total_scratch_bytes(const PlanesJob& step) {
  return write_bytes(step.job, kTotalCols);
}

inline const Register<tasks, run, scratch_bytes> kPlanes("planes");
inline const Register<total_tasks, run_total, total_scratch_bytes> kPlanesTotal("planes_total");

}  // namespace mmm::planes
