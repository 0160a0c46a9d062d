// Where a step's sums go, and the epilogue that they pass through on the way.
#pragma once

#include "basics.h"

namespace mmm {

// activation(sums + bias), masked by the matrix's mask. The matrix's rows are contiguous.
struct Output {
  Matrix matrix;
  int64_t transposed;    // its columns are contiguous instead, and the bias has an entry per row
  int64_t gated;         // multiply each entry by what is there, and skip those where that is zero
  int64_t accumulate;    // start from what is there
  int64_t bypass_cache;  // it is too large to stay in cache
  const void* bias;
  mmm_storage bias_storage;
  mmm_activation activation;
  int64_t* status;  // gains bits of mmm_status
  MMM_FIELDS(Output, matrix, transposed, gated, accumulate, bypass_cache, bias, bias_storage,
             activation, status)
};

// Whether sums may be stored as they are, but for the sign of a zero.
inline bool has_no_epilogue(const Output& output, const Matrix& c) {
  return !output.bias && !output.activation && !output.gated && !c.mask && c.storage == MMM_FULL;
}

inline void report(const Output& output, int64_t status) {
  if (~__atomic_load_n(output.status, __ATOMIC_RELAXED) & status)
    __atomic_fetch_or(output.status, status, __ATOMIC_RELAXED);
}

}  // namespace mmm
