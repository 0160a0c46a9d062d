// What a library says of itself. Python checks the MMM_ values and the structs against its own, and
// reads the sizes and the steps' numbers.
#pragma once

#include <stddef.h>

#include "io/bits.h"

namespace mmm {

struct Fact {
  const char* name;
  int64_t value;
};

#define VALUE(name) {#name, name}
#define SIZE(type) {#type, sizeof(type)}
#define FIELD(type, field) {#type "." #field, offsetof(type, field)}

inline constexpr Fact kFacts[] = {
    {"vector_bytes", simd::kBytes},
    {"itemsize", sizeof(Real)},
    {"band", kBand},
    {"block", kBlock},
    {"list_rows", kListRows},
    {"list_slack", kListSlack},
    {"panel_cols", kPanel},
    {"group_rows", kGroupRows},
    {"gemm_rows", kGemmRows},
    {"gemm_cols", kGemmCols},
    VALUE(MMM_ABI_VERSION),
    VALUE(MMM_MAX_BANDS),
    VALUE(MMM_SLOT_SHIFT),
    VALUE(MMM_HEADER_BYTES),
    VALUE(MMM_NO_MASK),
    VALUE(MMM_KEEP),
    VALUE(MMM_POSITIVE),
    VALUE(MMM_THRESHOLD),
    VALUE(MMM_TOP_OF_ROWS),
    VALUE(MMM_TOP_OF_COLUMNS),
    VALUE(MMM_IDENTITY),
    VALUE(MMM_RELU),
    VALUE(MMM_GELU),
    VALUE(MMM_GELU_TANH),
    VALUE(MMM_FIXED),
    VALUE(MMM_BUFFERS),
    VALUE(MMM_A),
    VALUE(MMM_B),
    VALUE(MMM_C),
    VALUE(MMM_BIAS),
    VALUE(MMM_SCALES),
    VALUE(MMM_FULL),
    VALUE(MMM_FLOAT16),
    VALUE(MMM_BFLOAT16),
    VALUE(MMM_INT8),
    VALUE(MMM_SCALE_RUN),
    VALUE(MMM_OVERFLOWED),
    VALUE(MMM_DONE),
    VALUE(MMM_FOUND_NAN),
    VALUE(MMM_PAUSED),
    VALUE(MMM_UNKNOWN),
    VALUE(MMM_FIRST_KEY),
    SIZE(mmm_matrix),
    FIELD(mmm_matrix, data),
    FIELD(mmm_matrix, rows.stride),
    FIELD(mmm_matrix, rows.first),
    FIELD(mmm_matrix, rows.select),
    FIELD(mmm_matrix, rows.keep_stride),
    FIELD(mmm_matrix, rows.block),
    FIELD(mmm_matrix, cols.stride),
    FIELD(mmm_matrix, cols.first),
    FIELD(mmm_matrix, cols.select),
    FIELD(mmm_matrix, cols.keep_stride),
    FIELD(mmm_matrix, cols.block),
    FIELD(mmm_matrix, mask),
    FIELD(mmm_matrix, keep),
    FIELD(mmm_matrix, threshold),
    FIELD(mmm_matrix, storage),
    FIELD(mmm_matrix, scales),
    FIELD(mmm_matrix, pitch),
    SIZE(mmm_cutoff),
    FIELD(mmm_cutoff, bits),
    FIELD(mmm_cutoff, last_tie),
    SIZE(mmm_packed),
    FIELD(mmm_packed, values),
    FIELD(mmm_packed, index),
    FIELD(mmm_packed, counts),
    SIZE(mmm_job),
    FIELD(mmm_job, pack_a),
    FIELD(mmm_job, pack_b),
    FIELD(mmm_job, step),
    FIELD(mmm_job, m),
    FIELD(mmm_job, k),
    FIELD(mmm_job, n),
    FIELD(mmm_job, tile_rows),
    FIELD(mmm_job, tile_depth),
    FIELD(mmm_job, tile_cols),
    FIELD(mmm_job, base),
    FIELD(mmm_job, by_columns),
    FIELD(mmm_job, threads),
    FIELD(mmm_job, packed_a),
    FIELD(mmm_job, packed_b),
    FIELD(mmm_job, a),
    FIELD(mmm_job, b),
    FIELD(mmm_job, c),
    FIELD(mmm_job, accumulate),
    FIELD(mmm_job, bypass_cache),
    FIELD(mmm_job, bias),
    FIELD(mmm_job, bias_storage),
    FIELD(mmm_job, activation),
    FIELD(mmm_job, top_k),
    FIELD(mmm_job, live_depths),
    FIELD(mmm_job, status),
    SIZE(mmm_sampling),
    FIELD(mmm_sampling, m),
    FIELD(mmm_sampling, k),
    FIELD(mmm_sampling, n),
    FIELD(mmm_sampling, band_rows),
    FIELD(mmm_sampling, probes),
    FIELD(mmm_sampling, a),
    FIELD(mmm_sampling, b),
    SIZE(mmm_estimate),
    FIELD(mmm_estimate, a),
    FIELD(mmm_estimate, b),
    FIELD(mmm_estimate, b_vectors),
    FIELD(mmm_estimate, bands),
    FIELD(mmm_estimate, rounded_a),
    FIELD(mmm_estimate, rounded_depths),
    FIELD(mmm_estimate, rounded_b_vectors),
    FIELD(mmm_estimate, base),
    FIELD(mmm_estimate, uneven),
    FIELD(mmm_estimate, key),
    SIZE(mmm_call),
    FIELD(mmm_call, program),
    FIELD(mmm_call, workspace),
    FIELD(mmm_call, a),
    FIELD(mmm_call, b),
    FIELD(mmm_call, c),
    FIELD(mmm_call, bias),
    FIELD(mmm_call, scales),
    SIZE(mmm_program),
    FIELD(mmm_program, jobs),
    FIELD(mmm_program, count),
    FIELD(mmm_program, parallel),
    FIELD(mmm_program, team),
    FIELD(mmm_program, scratch_bytes),
    FIELD(mmm_program, buffers_offset),
    FIELD(mmm_program, key),
    FIELD(mmm_program, sampling),
};

#undef VALUE
#undef SIZE
#undef FIELD

inline Fact fact_at(int64_t index) {
  constexpr int64_t kCount = sizeof kFacts / sizeof(Fact);
  if (index < kCount) return kFacts[index];
  const int64_t step = index - kCount + 1;
  return {step < step_count ? steps[step].name : nullptr, step};
}

}  // namespace mmm
