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

}  // namespace mmm
