// The 16-bit storages, as types that overloads can tell apart.
#pragma once

#include <stdint.h>

namespace mmm {

struct Float16 {
  uint16_t bits;
};

struct Bfloat16 {
  uint16_t bits;
};

}  // namespace mmm
