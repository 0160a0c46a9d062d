// A thread's rounding and flush-to-zero settings.
#pragma once

#include <stdint.h>

namespace mmm::simd {

using FloatMode = uint64_t;

#ifdef __aarch64__
inline FloatMode float_mode() {
  FloatMode mode;
  asm volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
inline void set_float_mode(FloatMode mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
#else
inline FloatMode float_mode() { return __builtin_ia32_stmxcsr(); }
inline void set_float_mode(FloatMode mode) { __builtin_ia32_ldmxcsr(mode); }
#endif

class FloatModeScope {
 public:
  explicit FloatModeScope(FloatMode mode) { set_float_mode(mode); }
  ~FloatModeScope() { set_float_mode(before_); }

 private:
  const FloatMode before_ = float_mode();
};

}  // namespace mmm::simd
