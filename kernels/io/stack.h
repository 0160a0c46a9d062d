// Finds one product of a stack.
#pragma once

#include "basics.h"

namespace mmm {

inline int64_t stack_size(const mmm_stack& stack) {
  int64_t size = 1;
  for (int64_t axis = 0; axis < stack.rank; ++axis) size *= stack.axes[axis].size;
  return size;
}

// Moves A, B or C (side 0, 1 or 2) from the stack's first product to this one.
inline void move_to(const mmm_stack& stack, int64_t product, int side, Matrix& x) {
  for (int64_t index = stack.rank - 1; index >= 0; --index) {
    const mmm_stack_axis& axis = stack.axes[index];
    const int64_t position = product % axis.size;
    product /= axis.size;
    x.data = static_cast<char*>(x.data) + position * axis.data_strides[side];
    if (x.mask == MMM_KEEP)
      x.keep = static_cast<char*>(x.keep) + position * axis.keep_strides[side];
  }
}

}  // namespace mmm
