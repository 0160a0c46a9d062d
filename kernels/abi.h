// The C interface of the libraries. mmm/_native/abi.py mirrors it field for field, and the loader
// holds the two equal through the facts in describe.h.
// Python owns every buffer and checks every argument; native code never allocates.
#pragma once

#include <stdint.h>

// Raise it with a change that no fact shows: to a meaning, a signature or a packed format.
#define MMM_ABI_VERSION 5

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

// How entries are stored. Only the float libraries know the narrow ones, and widen them as they
// read. An int8 entry is multiplied by a bfloat16 scale, which a run of a stored row shares. That
// product is exact in a float.
enum mmm_storage : int64_t { MMM_FULL, MMM_FLOAT16, MMM_BFLOAT16, MMM_INT8 };
enum { MMM_SCALE_RUN = 64 };

// A dense matrix seen through a mask. One of its two strides is 1.
struct mmm_matrix {
  void* data;
  mmm_axis rows, cols;
  int64_t mask;
  void* keep;  // bytes for MMM_KEEP, one mmm_cutoff per row or column for the top-k masks
  double threshold;
  int64_t storage;
  void* scales;   // int8: one for each run, row after row; a row's last run may be short
  int64_t pitch;  // int8: the entries of a stored row, which lie end to end from `data` on
};

// The arrays of a packed operand. Each file in pack/ draws its own.
struct mmm_packed {
  void* values;
  void* index;
  void* counts;
};

enum mmm_activation : int64_t {
  MMM_IDENTITY,
  MMM_RELU,
  MMM_GELU,
  MMM_GELU_TANH,
  MMM_SILU,
  MMM_RELU2
};

// Runs work(argument) on the caller and on up to threads - 1 helpers, and waits for them. It has
// the signature of GOMP_parallel, so that a host's OpenMP pool can stand in for ours.
typedef void (*mmm_parallel)(void (*work)(void*), void* argument, unsigned threads, unsigned flags);

// C = activation(A * B + bias), masked by c.mask. A is m x k, B is k x n, and C's rows are
// contiguous. The two packing steps run first, then the main step. Steps are numbered by the
// library, and 0 is none.
struct mmm_job {
  int64_t pack_a, pack_b, step;
  int64_t m, k, n;
  int64_t tile_rows, tile_depth, tile_cols;
  int64_t base;        // vectors per pattern bit
  int64_t by_columns;  // take tiles down C's columns, not along its rows
  int64_t threads;
  mmm_packed packed_a, packed_b;
  mmm_matrix a, b, c;
  int64_t transposed;    // C's columns are contiguous instead, and the bias has an entry per row
  int64_t compact;       // A's row lists lie end to end
  int64_t gated;         // multiply each entry by what C holds, and skip those where that is zero
  int64_t accumulate;    // start from what C holds
  int64_t bypass_cache;  // C is too large to stay in cache
  const void* bias;
  int64_t bias_storage;
  int64_t activation;
  int64_t top_k;
  uint8_t* live_depths;
  int64_t status;  // bits of mmm_status, set in the copy that runs
};

// One leading dimension of a stack of products. Strides are in bytes, for A, B and C in turn.
struct mmm_stack_axis {
  int64_t size;
  int64_t data_strides[3];
  int64_t keep_strides[3];
};

struct mmm_stack {
  const mmm_stack_axis* axes;
  int64_t rank;  // 0 for a single product
};

// How to look at a few entries of a product's operands.
struct mmm_sampling {
  int64_t m, k, n, band_rows, probes;
  mmm_matrix a, b;
  mmm_stack stack;
};

enum { MMM_MAX_BANDS = 16 };

// Shares of live entries, as the sample has them.
struct mmm_estimate {
  double a;
  double b;
  double b_vectors;
  double a_vectors;  // down A's columns; 1 unless B has zeros that its vectors do not skip
  double bands[MMM_MAX_BANDS];  // of A
  // What a plan may depend on. The shares are rounded, so that like inputs share a plan.
  double rounded_a;
  double rounded_depths;  // columns of A that hold a non-zero; errs upwards
  double rounded_b_vectors;
  double rounded_b;  // 1 unless B has such zeros
  double rounded_a_vectors;
  int64_t base;    // the best number of vectors per pattern bit
  int64_t uneven;  // whether A's bands differ enough to plan them apart
  int64_t key;     // of those seven
};

// A pointer whose top four bits name a slot is an offset from the address that a call binds to it.
enum mmm_slot : int64_t { MMM_FIXED, MMM_BUFFERS, MMM_A, MMM_B, MMM_C, MMM_BIAS, MMM_SCALES };
enum { MMM_SLOT_SHIFT = 60, MMM_HEADER_BYTES = 4096 };

// Jobs that run one after another. A call only reads it, so threads can share it. The workspace
// holds a header, then each thread's scratch, and from buffers_offset on whatever the jobs pack.
struct mmm_program {
  const mmm_job* jobs;
  int64_t count;
  mmm_parallel parallel;
  int64_t team;  // if not 0, always ask for this many threads: OpenMP is slow to change its team
  int64_t scratch_bytes;  // per thread
  int64_t buffers_offset;
  int64_t key;  // if not 0, run only if the operands' sample has this key, and else return theirs
  mmm_sampling sampling;
  // For a stack, each of stack_threads does all jobs of one product at a time, in buffers of its
  // own.
  mmm_stack stack;
  int64_t stack_threads, buffer_bytes;
};

// One argument, since ctypes takes a microsecond to pass seven.
struct mmm_call {
  const mmm_program* program;
  char* workspace;
  char *a, *b, *c, *bias, *scales;  // for the slots
};

enum mmm_status : int64_t {
  MMM_DONE = 0,
  MMM_FOUND_NAN = 1,   // a bit: done, and C holds one
  MMM_OVERFLOWED = 2,  // a bit: done, and a copy met a value that C's storage cannot hold
  MMM_PAUSED = 4,      // so that Python sees signals: call mmm_resume with the same call
  MMM_UNKNOWN = 8,     // a job has a step, mask, storage or activation that this library lacks
  MMM_FIRST_KEY = 16,
};

// Every library. Returns the name of a fact and stores its value, or returns null past the last.
MMM_EXPORT const char* mmm_fact(int64_t index, int64_t* value);

// Kernel libraries.
MMM_EXPORT int64_t mmm_run(const mmm_call*);
MMM_EXPORT int64_t mmm_resume(const mmm_call*);
MMM_EXPORT int64_t mmm_scratch_bytes(const mmm_program*);
MMM_EXPORT void mmm_sample(const mmm_sampling*, mmm_estimate*);

// The runtime library.
MMM_EXPORT int64_t mmm_cpu_supports(const char* feature);
MMM_EXPORT int64_t mmm_cpu_model(void);  // CPUID's family << 8 | model; 0 where there is no CPUID
MMM_EXPORT void mmm_pool_place(const void* cpu_bits, int64_t bytes);  // where helpers may run
MMM_EXPORT void mmm_pool_run(void (*work)(void*), void* argument, unsigned threads, unsigned flags);
