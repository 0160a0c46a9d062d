// What a library says of itself. Python checks the MMM_ values, the structs, the storages and the
// steps against its own, and reads the sizes.
#pragma once

#include "io/bits.h"
#include "step.h"

namespace mmm {

struct Fact {
  const char* name;
  int64_t value;
};

#define VALUE(name) {#name, name}

inline constexpr Fact kFacts[] = {
    {"vector_bytes", simd::kBytes},
    {"itemsize", sizeof(Real)},
    {"band", kBand},
    {"block", kBlock},
    {"list_rows", kListRows},
    {"list_slack", kListSlack},
    {"list_panel_cols", kListVectors * kLanes},
    {"bitmap_panel_cols", kBitmapVectors * kLanes},
    {"group_rows", kGroupRows},
    {"gemm_rows", kGemmRows},
    {"gemm_cols", kGemmCols},
    VALUE(MMM_ABI_VERSION),
    VALUE(MMM_MAX_BANDS),
    VALUE(MMM_MAX_PLANS),
    VALUE(MMM_SCALE_RUN),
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
    VALUE(MMM_SILU),
    VALUE(MMM_RELU2),
    VALUE(MMM_STATUS),
    VALUE(MMM_BUFFERS),
    VALUE(MMM_FIRST_ADDRESS),
    VALUE(MMM_SLOT_SHIFT),
    VALUE(MMM_FULL),
    VALUE(MMM_DONE),
    VALUE(MMM_FOUND_NAN),
    VALUE(MMM_OVERFLOWED),
    VALUE(MMM_PAUSED),
    VALUE(MMM_UNKNOWN),
    VALUE(MMM_FIRST_KEY),
};

#undef VALUE

template <class... Storage>
void describe_storages(Facts& facts, List<Storage...>) {
  int number = MMM_FULL;
  (facts.print("storage.%s %d,%d,%d\n", Storage::kName, ++number,
               int{sizeof(typename Storage::Entry)}, int{Storage::kScaled}),
   ...);
}

inline void describe(Facts& facts) {
  for (const Fact& fact : kFacts) facts.tell(fact.name, fact.value);
  facts.tell_struct<mmm_cutoff>();
  facts.tell_struct<mmm_stack_axis>();
  facts.tell_struct<mmm_estimate>();
  facts.tell_struct<mmm_step>();
  facts.tell_struct<mmm_program>();
  facts.tell_struct<mmm_call>();
  describe_storages(facts, NarrowStorages{});
  for (const StepKind* kind = step_kinds; kind; kind = kind->next) {
    facts.print("step.%s %s\n", kind->name, kind->parameters_name);
    const StepKind* first = step_kinds;
    while (strcmp(first->parameters_name, kind->parameters_name)) first = first->next;
    if (first == kind) kind->describe_parameters(facts);
  }
}

}  // namespace mmm
