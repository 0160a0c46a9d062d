// Turns the pointers that stand for slots into one call's addresses.
#pragma once

#include "fields.h"
#include "io/stack.h"

namespace mmm {

// The slot that a pointer stands for, or -1 if it is an address.
inline int64_t slot_of(const void* pointer) {
  const uintptr_t bits = reinterpret_cast<uintptr_t>(pointer);
  return bits >> 63 ? int64_t(bits << 1 >> 1 >> MMM_SLOT_SHIFT) : -1;
}

struct Bindings {
  int64_t* status;
  char* buffers;
  char* const* addresses;
  mmm_stack stack{};
  int64_t product = 0;  // of the stack

  template <class T>
  void bind(T& parameters) const {
    for_each_part(parameters, [this](auto& part) { this->bind_part(part); });
  }

 private:
  template <class T>
  void bind_part(T&) const {}

  template <class T>
  void bind_part(T*& pointer) const {
    const int64_t slot = slot_of(pointer);
    if (slot < 0) return;
    const void* base = slot >= MMM_FIRST_ADDRESS ? addresses[slot - MMM_FIRST_ADDRESS]
                       : slot == MMM_BUFFERS     ? buffers
                                                 : static_cast<void*>(status);
    const uintptr_t offset =
        reinterpret_cast<uintptr_t>(pointer) % (uintptr_t{1} << MMM_SLOT_SHIFT);
    pointer = reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(base) + offset);
  }

  void bind_part(Matrix& x) const {
    const int64_t side = slot_of(x.data) - MMM_FIRST_ADDRESS;
    if (!stack.rank || side < 0 || side > 2) return;
    bind_part(x.data);
    bind_part(x.keep);
    move_to(stack, product, side, x);
  }
};

}  // namespace mmm
