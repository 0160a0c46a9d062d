// The C interface of the libraries. mmm/_native/abi.py mirrors it field for field.
// Python owns every buffer and checks every argument; native code never allocates.
#pragma once

#include <stdint.h>

// Raise it with any change to this file, to a packed format or to a constant Python mirrors.
#define MMM_ABI_VERSION 2

#define MMM_EXPORT extern "C" __attribute__((visibility("default")))

// One dimension of a matrix. Position i is stored index select[first + i], or first + i.
struct mmm_axis {
  int64_t stride;  // elements
  int64_t first;
  const int64_t* select;
  int64_t keep_stride;  // bytes between neighbouring entries of the mask; 0 broadcasts
  int64_t block;        // stored indices that share one entry of the mask
};

enum mmm_mask : int64_t {
  MMM_NO_MASK,
  MMM_KEEP,
  MMM_POSITIVE,
  MMM_THRESHOLD,
  MMM_TOP_OF_ROWS,
  MMM_TOP_OF_COLUMNS,
};

// A top-k mask keeps the magnitudes above `bits`, and the equal ones up to index `last_tie`.
struct mmm_cutoff {
  int64_t bits;
  int64_t last_tie;
};

// A dense matrix seen through a mask. One of its two strides is 1.
struct mmm_matrix {
  void* data;
  mmm_axis rows, cols;
  int64_t mask;
  void* keep;  // bytes for MMM_KEEP, one mmm_cutoff per row or column for the top-k masks
  double threshold;
};

// The arrays of a packed operand. Each file in pack/ draws its own.
struct mmm_packed {
  void* values;
  void* index;
  void* counts;
};

enum mmm_step : int64_t {
  MMM_SKIP,
  MMM_PACK_BLOCKED_ROWS,
  MMM_PACK_COLUMN_LISTS,
  MMM_PACK_ROW_LISTS,
  MMM_PACK_ROW_GROUPS,
  MMM_PACK_PATTERNS,
  MMM_PACK_LIVE_VECTORS,
  MMM_PACK_PANELS,
  MMM_PATTERN,
  MMM_STRIPS,
  MMM_ROWS,
  MMM_TILES,
  MMM_STREAM,
  MMM_STREAM_EXACT,
  MMM_STREAM_FUSED,
  MMM_DOTS,
  MMM_DOTS_UNORDERED,
  MMM_COPY,
  MMM_FIND_LIVE_DEPTHS,
  MMM_FIND_CUTOFFS,
};

enum mmm_activation : int64_t { MMM_IDENTITY, MMM_RELU, MMM_GELU, MMM_GELU_TANH };

// Runs work(argument) on the caller and on up to threads - 1 helpers, and waits for them. It has
// the signature of GOMP_parallel, so that a host's OpenMP pool can stand in for ours.
typedef void (*mmm_parallel)(void (*work)(void*), void* argument, unsigned threads, unsigned flags);

// C = activation(A * B + bias), masked by c.mask. A is m x k, B is k x n, and C's rows are
// contiguous. The two packing steps run first, then the main step.
struct mmm_job {
  int64_t pack_a, pack_b, step;
  int64_t m, k, n;
  int64_t tile_rows, tile_depth, tile_cols;
  int64_t base;        // vectors per pattern bit
  int64_t by_columns;  // take tiles down C's columns, not along its rows
  int64_t threads;
  int64_t scratch_bytes;  // per thread
  mmm_parallel parallel;
  int64_t team;  // if not 0, always ask for this many threads: OpenMP is slow to change its team
  char* scratch;
  mmm_packed packed_a, packed_b;
  mmm_matrix a, b, c;
  int64_t accumulate;    // start from what C holds
  int64_t bypass_cache;  // C is too large to stay in cache
  const void* bias;
  int64_t activation;
  int64_t top_k;
  uint8_t* live_depths;
  int64_t found_nan;  // out: whether C holds one
  int64_t started;    // in and out: 0 at first; then the scratch says where to resume
};

enum { MMM_MAX_BANDS = 16 };

// Shares of live entries, estimated from a few of them.
struct mmm_estimate {
  double a;
  double depths;  // columns of A that hold a non-zero; errs upwards
  double b;
  double b_vectors[3];  // aligned runs of 1, 2 and 4 vectors
  double bands[MMM_MAX_BANDS];
};

// Every library: a number made of the ABI version, the struct sizes and the variant.
MMM_EXPORT int64_t mmm_signature(void);

// Kernel libraries. mmm_run returns 0 when it has paused to let Python see signals; call it again.
MMM_EXPORT int64_t mmm_run(mmm_job* job);
MMM_EXPORT void mmm_sample(const mmm_matrix* a, const mmm_matrix* b, int64_t m, int64_t k,
                           int64_t n, int64_t band_rows, int64_t probes, mmm_estimate* estimate);

// The runtime library.
MMM_EXPORT int64_t mmm_cpu_supports(const char* feature);
MMM_EXPORT int64_t mmm_cpu_model(void);  // CPUID's family << 8 | model; 0 where there is no CPUID
MMM_EXPORT void mmm_pool_place(const void* cpu_bits, int64_t bytes);  // where helpers may run
MMM_EXPORT void mmm_pool_run(void (*work)(void*), void* argument, unsigned threads, unsigned flags);

constexpr int64_t mmm_make_signature(int64_t vector_bytes, int64_t item_bytes) {
  const int64_t struct_bytes = sizeof(mmm_job) + sizeof(mmm_estimate);
  return int64_t{MMM_ABI_VERSION} << 32 | struct_bytes << 16 | vector_bytes << 8 | item_bytes;
}
