// The C interface of the libraries. mmm/_native/abi.py mirrors it field for field, and the loader
// holds the two equal through what describe.h tells it.
// Python owns every buffer and checks every argument; native code never allocates.
#pragma once

#include <stdint.h>

// Raise it with a change that no fact shows: to a meaning, a signature or a packed format.
#define MMM_ABI_VERSION 12

#define MMM_EXPORT extern "C" __attribute__((visibility("default")))

// Ends each struct that Python fills in, and lists all of its fields. That is enough to describe
// it, to check its enums and to bind its pointers.
#define MMM_FIELDS(Name, ...)                                          \
  static constexpr const char *kName = #Name, *kFields = #__VA_ARGS__; \
  template <class Visit>                                               \
  void fields(Visit visit) {                                           \
    visit(__VA_ARGS__);                                                \
  }

// One dimension of a matrix. Position i is stored index select[first + i], or first + i.
struct mmm_axis {
  int64_t stride;  // elements
  int64_t first;
  const int64_t* select;
  int64_t keep_stride;  // bytes between neighbouring entries of the mask; 0 broadcasts
  int64_t block;        // stored indices that share one entry of the mask
  MMM_FIELDS(Axis, stride, first, select, keep_stride, block)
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
  MMM_FIELDS(Cutoff, bits, last_tie)
};

// How entries are stored: a place in the list of io/storages.h.
enum mmm_storage : int64_t { MMM_FULL };
enum { MMM_SCALE_RUN = 64 };  // the entries of a stored row that share a scale

// A dense matrix seen through a mask. One of its two strides is 1.
struct mmm_matrix {
  void* data;
  mmm_axis rows, cols;
  mmm_mask mask;
  void* keep;  // bytes for MMM_KEEP, one mmm_cutoff per row or column for the top-k masks
  double threshold;
  mmm_storage storage;
  void* scales;    // if it has any: one for each run, row after row; a row's last run may be short
  int64_t pitch;   // with scales: the entries of a stored row, which lie end to end from `data` on
  int64_t height;  // with scales: the stored rows
  MMM_FIELDS(Matrix, data, rows, cols, mask, keep, threshold, storage, scales, pitch, height)
};

enum mmm_activation : int64_t {
  MMM_IDENTITY,
  MMM_RELU,
  MMM_GELU,
  MMM_GELU_TANH,
  MMM_SILU,
  MMM_RELU2
};

// One leading dimension of a stack of products. Strides are in bytes, for the matrices that lie in
// the call's first three slots.
struct mmm_stack_axis {
  int64_t size;
  int64_t data_strides[3];
  int64_t keep_strides[3];
  MMM_FIELDS(StackAxis, size, data_strides, keep_strides)
};

struct mmm_stack {
  const mmm_stack_axis* axes;
  int64_t rank;  // 0 for a single product
  MMM_FIELDS(Stack, axes, rank)
};

// How to look at a few entries of a product's operands.
struct mmm_sampling {
  int64_t m, k, n, band_rows, probes;
  mmm_matrix a, b;
  mmm_stack stack;
  MMM_FIELDS(Sampling, m, k, n, band_rows, probes, a, b, stack)
};

enum { MMM_MAX_BANDS = 16 };
enum { MMM_MAX_PLANS = 10 };  // of a gathered product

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
  MMM_FIELDS(Estimate, a, b, b_vectors, a_vectors, bands, rounded_a, rounded_depths,
             rounded_b_vectors, rounded_b, rounded_a_vectors, base, uneven, key)
};

// A pointer whose top bit is set stands for an address that each call binds anew. Its next 15 bits
// name a slot, and the rest is an offset from that slot's address. The first two slots are the
// call's status and its buffers, and the others are its table of addresses.
enum { MMM_STATUS, MMM_BUFFERS, MMM_FIRST_ADDRESS, MMM_SLOT_SHIFT = 48 };

struct mmm_step {
  char name[32];           // as it was registered
  const void* parameters;  // a struct of the step's own
  int64_t waits;           // for all steps before it; if not, it may run beside the last one
  // If not 0, it and so many steps after it are one task, for which threads need not meet.
  int64_t followers;
  // mmm_prepare fills in the rest. Tasks are numbered through the whole program.
  const void* kind;
  int64_t first_task, end_task;
  MMM_FIELDS(Step, name, parameters, waits, followers, kind, first_task, end_task)
};

// Its functions have the signatures of GOMP_parallel and omp_get_thread_num, so that a host's
// OpenMP pool can stand in for ours.
struct mmm_pool {
  // Runs work(argument) on the caller and on up to threads - 1 helpers, and waits for them.
  void (*parallel)(void (*work)(void*), void* argument, unsigned threads, unsigned flags);
  int (*thread_number)();  // the caller's is 0
  int64_t team;  // if not 0, always ask for this many threads: OpenMP is slow to change its team
  MMM_FIELDS(Pool, parallel, thread_number, team)
};

// Steps in order. A call only reads it, so threads can share it. With a stack, each thread does all
// steps of one product at a time, in buffers of its own.
struct mmm_program {
  mmm_step* steps;
  int64_t count;
  int64_t addresses;  // in a call's table
  int64_t buffer_bytes;
  int64_t threads;
  mmm_pool pool;
  int64_t slice_nanoseconds;  // after which a call pauses
  mmm_stack stack;
  int64_t key;  // if not 0, run only if the operands' sample has this key, and else return theirs
  mmm_sampling sampling;
  int64_t* task_nanoseconds;  // if not null, a call notes each task's time there
  // mmm_prepare fills in the rest.
  int64_t busy_threads;   // that the widest stretch of steps has tasks for
  int64_t scratch_bytes;  // per thread
  int64_t workspace_bytes;
  MMM_FIELDS(Program, steps, count, addresses, buffer_bytes, threads, pool, slice_nanoseconds,
             stack, key, sampling, task_nanoseconds, busy_threads, scratch_bytes, workspace_bytes)
};

// One argument, since ctypes is slow to pass many. The table of addresses follows it in memory.
struct mmm_call {
  const mmm_program* program;
  char* workspace;
  MMM_FIELDS(Call, program, workspace)
};

enum mmm_status : int64_t {
  MMM_DONE = 0,
  MMM_FOUND_NAN = 1,   // a bit: done, and C holds one
  MMM_OVERFLOWED = 2,  // a bit: done, but a value did not fit C's storage, or an index its range
  MMM_PAUSED = 4,      // so that Python sees signals: call mmm_resume with the same call
  MMM_UNKNOWN = 8,     // a step, mask, storage, activation or slot does not exist
  MMM_FIRST_KEY = 16,
};

// Every library. Writes a line "name value" for each fact, if `room` bytes hold them all with a
// zero after them, and returns their length.
MMM_EXPORT int64_t mmm_describe(char* text, int64_t room);

// Kernel libraries. A program is prepared once, before it is run.
MMM_EXPORT int64_t mmm_prepare(mmm_program*);
MMM_EXPORT int64_t mmm_run(const mmm_call*);
MMM_EXPORT int64_t mmm_resume(const mmm_call*);
MMM_EXPORT void mmm_sample(const mmm_sampling*, mmm_estimate*);

// The runtime library.
MMM_EXPORT int64_t mmm_cpu_supports(const char* feature);
MMM_EXPORT int64_t mmm_cpu_model(void);  // CPUID's family << 8 | model; 0 where there is no CPUID
MMM_EXPORT void mmm_pool_place(const void* cpu_bits, int64_t bytes);  // where helpers may run
MMM_EXPORT void mmm_pool_run(void (*work)(void*), void* argument, unsigned threads, unsigned flags);
MMM_EXPORT int mmm_pool_thread_number(void);

// One call into BLAS. mmm_blas_enter fills in all but the threads that it may use.
struct mmm_blas_caller {
  int64_t threads;
  mmm_blas_caller* next;
  uint64_t thread;
};

MMM_EXPORT void mmm_blas_control(int (*get_threads)(), void (*set_threads)(long));
MMM_EXPORT void mmm_blas_enter(mmm_blas_caller*);
MMM_EXPORT void mmm_blas_leave(mmm_blas_caller*);  // harmless if it did not enter
MMM_EXPORT void mmm_blas_before_fork(void);
MMM_EXPORT void mmm_blas_after_fork(int64_t in_child);

struct mmm_span {
  const uint64_t* words;
  int64_t size;
};

// The copy has the spans' words end to end. No span is read after the first that differs.
MMM_EXPORT void mmm_copy_spans(const mmm_span*, int64_t count, uint64_t* copy);
MMM_EXPORT int64_t mmm_spans_equal(const mmm_span*, int64_t count, const uint64_t* copy);
