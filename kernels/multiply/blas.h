// C = A @ B in numpy's BLAS, and the zero rule's look at the result. As a step it shares the
// sample's native call, which on a short product saves as much as the product takes.
#pragma once

#include "step.h"

namespace mmm::blas {

// Strides are in elements, and fit BLAS: in a matrix one is 1, and the other spans a row or column.
struct BlasMatrix {
  Real* data;
  int64_t row_stride, col_stride;
  MMM_FIELDS(BlasMatrix, data, row_stride, col_stride)

  BlasMatrix transposed() const { return {data, col_stride, row_stride}; }
  bool by_rows() const { return col_stride == 1; }
  int64_t pitch() const { return by_rows() ? row_stride : col_stride; }
};

struct Blas {
  int64_t m, k, n, threads;
  BlasMatrix a, b, c;  // C lies by rows
  void *gemm, *gemv;   // CBLAS's
  void *enter, *leave;
  int64_t* status;
  MMM_FIELDS(Blas, m, k, n, threads, a, b, c, gemm, gemv, enter, leave, status)
};

// Every number here fits 32 bits, and on both ABIs an argument of 32 lies in the low half of one of
// 64. So these signatures serve a BLAS with either size of integer.
enum Flag : int64_t { kRowMajor = 101, kColumnMajor = 102, kAsStored = 111, kTransposed = 112 };
using Gemm = void(Flag, Flag, Flag, int64_t, int64_t, int64_t, Real, const Real*, int64_t,
                  const Real*, int64_t, Real, Real*, int64_t);
using Gemv = void(Flag, Flag, int64_t, int64_t, Real, const Real*, int64_t, const Real*, int64_t,
                  Real, Real*, int64_t);
using Gate = void(mmm_blas_caller*);

inline void times_column(const Blas& p, int64_t rows, BlasMatrix a, BlasMatrix b, BlasMatrix c) {
  reinterpret_cast<Gemv*>(p.gemv)(a.by_rows() ? kRowMajor : kColumnMajor, kAsStored, rows, p.k, 1,
                                  a.data, a.pitch(), b.data, b.row_stride, 0, c.data, c.row_stride);
}

inline void multiply(const Blas& p) {
  if (p.n == 1) return times_column(p, p.m, p.a, p.b, p.c);
  if (p.m == 1) return times_column(p, p.n, p.b.transposed(), p.a.transposed(), p.c.transposed());
  const auto way = [](BlasMatrix x) { return x.by_rows() ? kAsStored : kTransposed; };
  reinterpret_cast<Gemm*>(p.gemm)(kRowMajor, way(p.a), way(p.b), p.m, p.n, p.k, 1, p.a.data,
                                  p.a.pitch(), p.b.data, p.b.pitch(), 0, p.c.data, p.c.row_stride);
}

inline bool is_finite(Vec v) { return !simd::any(v - v != Vec{}); }

// By their sum, which takes one instruction for a vector. One that overflows only costs time.
inline bool are_finite(const Real* x, int64_t count) {
  constexpr int kSums = 8;
  Vec sums[kSums] = {}, total{};
  int64_t i = 0;
  for (; i + kSums * kLanes <= count; i += kSums * kLanes)
#pragma GCC unroll 8
    for (int v = 0; v < kSums; ++v) sums[v] += simd::load(x + i + v * kLanes);
  for (; i < count; i += kLanes) total += simd::load_up_to(x + i, count - i);
#pragma GCC unroll 8
  for (const Vec sum : sums) total += sum;
  return is_finite(total);
}

inline bool is_column_finite(const Real* x, int64_t count, int64_t stride) {
  constexpr int kSums = 8;
  if (stride == 1) return are_finite(x, count);
  Real sums[kSums] = {};
  int64_t i = 0;
  for (; i + kSums <= count; i += kSums)
#pragma GCC unroll 8
    for (int s = 0; s < kSums; ++s) sums[s] += x[(i + s) * stride];
  for (; i < count; ++i) sums[0] += x[i * stride];
  return are_finite(sums, kSums);
}

inline bool has_zero(const Real* x, int64_t count) {
  int zeros = 0;
  for (int64_t first = 0; first < count && !zeros; first += kBlock)
    for (int64_t i = first; i < min(first + kBlock, count); ++i) zeros |= x[i] == 0;
  return zeros;
}

// Whether its entries are known to lie end to end.
inline bool is_one_span(BlasMatrix x, int64_t rows, int64_t cols) {
  return rows > 1 && x.pitch() == (x.by_rows() ? cols : rows);
}

// An infinity or a NaN in A leaves no finite entry in its row of C, nor one in B in its column. So
// C's first row and column tell. That column has a cache line for each row, which another core may
// hold. It is not read if a small B has no zero for A to meet, or if A takes less time to read.
inline bool may_hold_nan(const Blas& p) {
  if (!are_finite(p.c.data, p.n)) return true;
  const int64_t fetched = min(p.n, kCacheLine / sizeof(Real));  // entries, of each row of C
  const bool is_b_small = p.k * p.n < 4 * p.m * fetched;
  if (is_b_small && is_one_span(p.b, p.k, p.n) && !has_zero(p.b.data, p.k * p.n)) return false;
  const bool is_shallow = 2 * p.k <= 3 * fetched;
  if (is_shallow && is_one_span(p.a, p.m, p.k)) return !are_finite(p.a.data, p.m * p.k);
  return !is_column_finite(p.c.data, p.m, p.c.row_stride);
}

inline int64_t tasks(const Blas&) { return 1; }

inline void run(const Blas& p, int64_t, Scratch) {
  mmm_blas_caller caller{p.threads, nullptr, 0};
  reinterpret_cast<Gate*>(p.enter)(&caller);
  multiply(p);
  reinterpret_cast<Gate*>(p.leave)(&caller);
  if (may_hold_nan(p)) *p.status |= MMM_FOUND_NAN;
}

inline int64_t scratch_bytes(const Blas&) { return 0; }

inline const Register<tasks, run, scratch_bytes> kBlas("blas");

}  // namespace mmm::blas
