// A kernel library's entry points. Built once per back end and dtype.
#include "all_steps.h"  // CMake lists the headers here
#include "describe.h"
#include "program.h"

using namespace mmm;

const char* mmm_fact(int64_t index, int64_t* value) {
  const Fact fact = fact_at(index);
  *value = fact.value;
  return fact.name;
}

int64_t mmm_run(const mmm_call* call) { return Call(*call).start(); }

int64_t mmm_resume(const mmm_call* call) { return Call(*call).resume(); }

int64_t mmm_scratch_bytes(const Program* program) { return scratch_bytes(*program); }

void mmm_sample(const mmm_sampling* sampling, mmm_estimate* estimate) {
  sample::estimate(*sampling, *estimate);
}
