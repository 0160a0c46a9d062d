// A kernel library's entry points. Built once per back end and dtype.
#include "all_steps.h"  // CMake lists the headers here
#include "call.h"
#include "describe.h"

using namespace mmm;

int64_t mmm_describe(char* text, int64_t room) {
  Facts facts(text, room);
  describe(facts);
  return facts.length();
}

int64_t mmm_prepare(Program* program) { return prepare(*program); }

int64_t mmm_run(const mmm_call* call) { return Call(*call).start(); }

int64_t mmm_resume(const mmm_call* call) { return Call(*call).resume(); }

void mmm_sample(const mmm_sampling* sampling, mmm_estimate* estimate) {
  sample::estimate(*sampling, *estimate);
}
