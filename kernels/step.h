// A step is a set of independent tasks: a packing pass, a scan or a kernel. Each lives in its own
// namespace, takes a struct of parameters that ends in MMM_FIELDS, and has three functions:
//
//   tasks(parameters)               how many there are
//   run(parameters, task, scratch)  does one, on any thread
//   scratch_bytes(parameters)       the most that a task takes, less take()'s rounding
//
// Only `run` may follow the parameters' pointers. The file ends with a Register line, which gives
// the step the name by which Python asks for it.
#pragma once

#include "bind.h"
#include "io/storages.h"

namespace mmm {

// Room for any step's parameters, once they are bound.
struct alignas(kCacheLine) Bound {
  char bytes[1024];
};

// A kind of step, whatever the type of its parameters.
struct StepKind {
  const char* name;
  const char* parameters_name;
  void (*describe_parameters)(Facts&);
  bool (*are_known)(const void* parameters, int64_t addresses);
  void (*bind)(const void* parameters, const Bindings&, Bound&);
  int64_t (*tasks)(const void* parameters);
  void (*run)(const Bound&, int64_t task, Scratch);
  int64_t (*scratch_bytes)(const void* parameters);
  const StepKind* next;
};

inline const StepKind* step_kinds = nullptr;  // a list, which grows as the library loads

template <class Parameters>
struct AnyParameters {
  static_assert(sizeof(Parameters) <= sizeof(Bound));

  static const Parameters& of(const void* p) { return *static_cast<const Parameters*>(p); }

  static void describe(Facts& facts) { facts.tell_struct<Parameters>(); }

  static bool are_known(const void* p, int64_t addresses) {
    Parameters parameters = of(p);
    bool known = true;
    for_each_part(parameters, [&](auto& part) {
      using Part = std::remove_reference_t<decltype(part)>;
      if constexpr (std::is_same_v<Part, mmm_mask>) known &= uint64_t(part) <= MMM_TOP_OF_COLUMNS;
      if constexpr (std::is_same_v<Part, mmm_activation>) known &= uint64_t(part) <= MMM_RELU2;
      if constexpr (std::is_same_v<Part, mmm_storage>) known &= uint64_t(part) < kStorages;
      if constexpr (std::is_pointer_v<Part>) known &= slot_of(part) < MMM_FIRST_ADDRESS + addresses;
    });
    return known;
  }

  static void bind(const void* p, const Bindings& bindings, Bound& bound) {
    bindings.bind(*static_cast<Parameters*>(memcpy(&bound, p, sizeof(Parameters))));
  }
};

template <class Parameters>
Parameters parameters_of(int64_t (*tasks)(const Parameters&));

template <auto kTasks, auto kRun, auto kScratchBytes>
class Register {
  using Parameters = decltype(parameters_of(kTasks));
  using Any = AnyParameters<Parameters>;

 public:
  explicit Register(const char* name)
      : kind_{
            name,
            Parameters::kName,
            Any::describe,
            Any::are_known,
            Any::bind,
            [](const void* p) { return kTasks(Any::of(p)); },
            [](const Bound& p, int64_t task, Scratch scratch) { kRun(Any::of(&p), task, scratch); },
            [](const void* p) { return kScratchBytes(Any::of(p)); },
            std::exchange(step_kinds, &kind_)} {}

 private:
  const StepKind kind_;
};

inline const StepKind& kind_of(const mmm_step& step) {
  return *static_cast<const StepKind*>(step.kind);
}

inline const mmm_step* after(const mmm_step* step) { return step + 1 + step->followers; }

// All tasks of these steps, in order.
inline void run_alone(const mmm_step* step, const mmm_step* end, const Bindings& bindings,
                      Bound& bound, Scratch scratch) {
  for (; step < end; ++step) {
    if (step + 2 < end) prefetch(step[2].parameters, 4 * kCacheLine);
    const StepKind& kind = kind_of(*step);
    kind.bind(step->parameters, bindings, bound);
    for (int64_t task = 0, tasks = kind.tasks(&bound); task < tasks; ++task)
      kind.run(bound, task, scratch);
  }
}

}  // namespace mmm
