// Asks the CPU, and the OS, whether a feature can really be used. /proc/cpuinfo describes the host
// even under an emulator, and says nothing of which registers the OS saves. Built for the baseline.
#include <stdio.h>
#include <string.h>

#include "abi.h"

int64_t mmm_describe(char* text, int64_t room) {
  return snprintf(text, room, "MMM_ABI_VERSION %d\n", MMM_ABI_VERSION);
}

#ifdef __x86_64__
#include <cpuid.h>

namespace {

enum Register { kEax, kEbx, kEcx, kEdx };

// The XCR0 bits that say the OS saves these registers.
constexpr unsigned kYmmState = 0x06, kZmmState = 0xE6;

struct Feature {
  const char* name;
  unsigned leaf;
  Register where;
  int bit;
  unsigned state;
  unsigned subleaf = 0;
};

constexpr Feature kFeatures[] = {
    {"fma", 1, kEcx, 12, kYmmState},       {"f16c", 1, kEcx, 29, kYmmState},
    {"avx2", 7, kEbx, 5, kYmmState},       {"avx512f", 7, kEbx, 16, kZmmState},
    {"avx512dq", 7, kEbx, 17, kZmmState},  {"avx512bw", 7, kEbx, 30, kZmmState},
    {"avx512vl", 7, kEbx, 31, kZmmState},  {"avx512vnni", 7, kEcx, 11, kZmmState},
    {"avxvnni", 7, kEax, 4, kYmmState, 1},
};

bool has_bit(unsigned leaf, Register where, int bit, unsigned subleaf = 0) {
  unsigned r[4];
  return __get_cpuid_count(leaf, subleaf, &r[kEax], &r[kEbx], &r[kEcx], &r[kEdx]) &&
         r[where] >> bit & 1;
}

unsigned saved_state() {
  constexpr int kOsXsave = 27, kAvx = 28;
  if (!has_bit(1, kEcx, kOsXsave) || !has_bit(1, kEcx, kAvx)) return 0;
  unsigned low, high;
  asm volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
}

}  // namespace

int64_t mmm_cpu_supports(const char* name) {
#ifdef MMM_SIMDE
  if (strncmp(name, "avx512", 6) == 0) name = "avx2";
#endif
  for (const Feature& feature : kFeatures)
    if (strcmp(name, feature.name) == 0)
      return (saved_state() & feature.state) == feature.state &&
             has_bit(feature.leaf, feature.where, feature.bit, feature.subleaf);
  return 0;
}

int64_t mmm_cpu_model() {
#ifdef MMM_SIMDE
  return 0;  // an emulated CPU, which py-cpuinfo's flags do not describe
#endif
  unsigned eax, unused;
  if (!__get_cpuid(1, &eax, &unused, &unused, &unused)) return 0;
  const unsigned base = eax >> 8 & 15, family = base + (base == 15 ? eax >> 20 & 255 : 0);
  return family << 8 | (family >= 6 ? eax >> 12 & 0xF0 : 0) | (eax >> 4 & 15);
}
#else
int64_t mmm_cpu_supports(const char*) { return 0; }
int64_t mmm_cpu_model() { return 0; }
#endif
