// Walks and describes the structs that end in MMM_FIELDS.
#pragma once

#include <stdio.h>
#include <string.h>

#include <type_traits>

#include "abi.h"

namespace mmm {

template <class T, class = void>
inline constexpr bool kHasFields = false;

template <class T>
inline constexpr bool kHasFields<T, std::void_t<decltype(T::kFields)>> = true;

// Calls visit(part) for x, for each of its fields, and for theirs.
template <class T, class Visit>
inline void for_each_part(T& x, const Visit& visit) {
  visit(x);
  if constexpr (kHasFields<T>) x.fields([&](auto&... own) { (for_each_part(own, visit), ...); });
}

// What a library says of itself, for mmm_describe.
class Facts {
 public:
  Facts(char* text, int64_t room) : text_(text), room_(room) {}

  int64_t length() const { return length_; }

  template <class... Values>
  void print(const char* format, Values... values) {
    const bool fits = length_ < room_;
    length_ +=
        snprintf(fits ? text_ + length_ : nullptr, fits ? room_ - length_ : 0, format, values...);
  }

  void tell(const char* name, long value) { print("%s %ld\n", name, value); }

  // Its size as "struct.Name", and each field's offset as "struct.Name.field". The fields of a
  // struct within it are "struct.Name.outer_inner".
  template <class T>
  void tell_struct() {
    T x{};
    char path[kLongest];
    snprintf(path, sizeof path, "struct.%s", T::kName);
    tell(path, sizeof x);
    tell_fields(x, &x, path, '.');
  }

 private:
  static constexpr int kLongest = 128;

  template <class T>
  void tell_fields(T& x, const void* start, const char* outer, char joint) {
    if constexpr (kHasFields<T>) {
      const char* names = T::kFields;
      char path[kLongest];
      x.fields([&](auto&... own) {
        ((names = extend(path, outer, joint, names), tell_fields(own, start, path, '_')), ...);
      });
    } else {
      tell(outer, reinterpret_cast<const char*>(&x) - static_cast<const char*>(start));
    }
  }

  // Sets the path to the first of the names, and returns the others.
  [[gnu::noinline]] static const char* extend(char* path, const char* outer, char joint,
                                              const char* names) {
    const int length = strcspn(names, ", ");
    if (snprintf(path, kLongest, "%s%c%.*s", outer, joint, length, names) >= kLongest)
      __builtin_trap();
    return names + length + strspn(names + length, ", ");
  }

  char* const text_;
  const int64_t room_;
  int64_t length_ = 0;
};

}  // namespace mmm
