// One pool of helper threads for all kernel libraries. Each has a mailbox on a cache line of its
// own. A caller invites a few, each of those invites a few more, and all start on the work at once.
// A thread waits only for those that took its invitation, so a product goes on when helpers are
// busy, asleep, or could not be created. Only making or moving helpers takes a lock.
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <string.h>

#include <atomic>

#include "abi.h"
#include "runtime/spin.h"

namespace {

using mmm::spin_until;

constexpr unsigned kMostHelpers = 1023;
constexpr unsigned kInvited = 8;  // by one thread: waking a sleeper is a system call for each

// Its thread has the first number, and invites the others. Number 0 is the caller.
struct Branch {
  void (*work)(void*);
  void* argument;
  struct Helper* helpers;  // from number 1 on
  unsigned first, end;
};

enum Answer : int32_t { kPending, kAwaited, kDone };

struct alignas(mmm::kApart) Invitation {
  Branch branch;
  int cpu;  // its sender's
  int32_t answer;
};

struct alignas(mmm::kApart) Helper {
  std::atomic<Invitation*> mail;  // null while it is free
  int32_t asleep;
};

Invitation at_work;  // the mail of a helper that has taken its own
Helper helpers[kMostHelpers];
pthread_key_t own_number;

// A new thread inherits its creator's CPUs, which may be a single one. Helpers take these instead.
cpu_set_t places[8];  // Linux allows 8192

// These and `places` are changed under the mutex.
pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
std::atomic<unsigned> helper_count, place_count, places_version;

Helper& helper_of(const Branch& branch) { return branch.helpers[branch.first - 1]; }

// Returns false if that helper is busy.
bool send(Invitation& invitation) {
  Helper& helper = helper_of(invitation.branch);
  Invitation* none = nullptr;
  if (!helper.mail.compare_exchange_strong(none, &invitation)) return false;
  if (__atomic_load_n(&helper.asleep, __ATOMIC_SEQ_CST) &&
      __atomic_exchange_n(&helper.asleep, 0, __ATOMIC_SEQ_CST))
    mmm::wake_all(helper.asleep);
  return true;
}

void withdraw_or_await(Invitation& invitation) {
  const auto is_done = [&] {
    return __atomic_load_n(&invitation.answer, __ATOMIC_ACQUIRE) == kDone;
  };
  Invitation* unread = &invitation;
  if (is_done() || helper_of(invitation.branch).mail.compare_exchange_strong(unread, nullptr))
    return;
  if (spin_until(true, is_done)) return;
  if (__sync_bool_compare_and_swap(&invitation.answer, kPending, kAwaited))
    while (!is_done()) mmm::sleep_while(invitation.answer, kAwaited);
}

void lead(const Branch& own) {
  Invitation invitations[kInvited];
  const unsigned others = own.end - own.first - 1, each = (others + kInvited - 1) / kInvited;
  const int cpu = others ? sched_getcpu() : -1;
  unsigned sent = 0;
  for (unsigned first = own.first + 1; first < own.end; first += each) {
    Invitation& next = invitations[sent] = {own, cpu, kPending};
    next.branch.first = first;
    next.branch.end = first + each < own.end ? first + each : own.end;
    // Once it is sent, it is not this thread's to change.
    bool is_sent = false;
    while (next.branch.first < next.branch.end && !(is_sent = send(next))) ++next.branch.first;
    sent += is_sent;
  }
  own.work(own.argument);
  while (sent) withdraw_or_await(invitations[--sent]);
}

Invitation& take_invitation(Helper& self, bool yields) {
  for (;;) {
    Invitation* mail = nullptr;
    const auto has_mail = [&] { return (mail = self.mail.load()) != nullptr; };
    if (!spin_until(yields, has_mail)) {
      __atomic_store_n(&self.asleep, 1, __ATOMIC_SEQ_CST);
      if (!has_mail()) mmm::sleep_while(self.asleep, 1);
      __atomic_store_n(&self.asleep, 0, __ATOMIC_SEQ_CST);
    } else if (self.mail.compare_exchange_strong(mail, &at_work)) {
      return *mail;
    }
  }
}

void follow_places(unsigned& version) {
  if (version == places_version) return;
  pthread_mutex_lock(&mutex);
  sched_setaffinity(0, sizeof places, places);
  version = places_version;
  pthread_mutex_unlock(&mutex);
}

// Linux wakes a thread on its waker's CPU when no other is idle, and is slow to part the two.
bool leave_cpu(int cpu) {
  cpu_set_t allowed[8], others[8];
  if (cpu < 0 || sched_getaffinity(0, sizeof allowed, allowed)) return false;
  memcpy(others, allowed, sizeof others);
  CPU_CLR_S(cpu, sizeof others, others);
  if (sched_setaffinity(0, sizeof others, others)) return false;
  sched_setaffinity(0, sizeof allowed, allowed);
  return true;
}

void* help(void* helper) {
  Helper& self = *static_cast<Helper*>(helper);
  unsigned version = 0;
  follow_places(version);
  for (bool crowded = true;;) {
    Invitation& invitation = take_invitation(self, crowded);
    follow_places(version);
    crowded = helper_count >= place_count;
    if (!crowded && sched_getcpu() == invitation.cpu) crowded = !leave_cpu(invitation.cpu);
    pthread_setspecific(own_number, reinterpret_cast<void*>(uintptr_t{invitation.branch.first}));
    lead(invitation.branch);
    self.mail = nullptr;
    // The invitation may be gone from here on. Waking its address does no harm.
    if (__atomic_exchange_n(&invitation.answer, kDone, __ATOMIC_SEQ_CST) == kAwaited)
      mmm::wake_all(invitation.answer);
  }
}

// Helpers block every signal, so that Ctrl-C reaches a Python thread.
void add_helpers(unsigned wanted) {
  pthread_attr_t detached;
  pthread_attr_init(&detached);
  pthread_attr_setdetachstate(&detached, PTHREAD_CREATE_DETACHED);
  sigset_t all, before;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, &before);
  pthread_mutex_lock(&mutex);
  for (pthread_t thread; helper_count < wanted && helper_count < kMostHelpers; ++helper_count) {
    Helper& helper = helpers[helper_count];
    helper.mail = nullptr;
    if (pthread_create(&thread, &detached, help, &helper)) break;
  }
  pthread_mutex_unlock(&mutex);
  sigprocmask(SIG_SETMASK, &before, nullptr);
  pthread_attr_destroy(&detached);
}

// Callers at the same time take helpers of their own, for as long as the CPUs go round.
unsigned first_free_helper(unsigned wanted) {
  unsigned first = 0;
  for (unsigned callers = 2; first < helper_count && helpers[first].mail.load(); ++callers) {
    if (callers * (wanted + 1) > place_count) return 0;
    first += wanted;
  }
  return first;
}

// A forked child has none of the helpers and none of the other callers: it starts afresh.
__attribute__((constructor)) void set_up() {
  pthread_key_create(&own_number, nullptr);
  pthread_atfork(nullptr, nullptr, [] {
    mutex = PTHREAD_MUTEX_INITIALIZER;
    helper_count = 0;
  });
}

}  // namespace

void mmm_pool_place(const void* cpu_bits, int64_t bytes) {
  if (size_t(bytes) > sizeof places) return;
  unsigned count = 0;
  for (int64_t i = 0; i < bytes; ++i)
    count += __builtin_popcount(static_cast<const uint8_t*>(cpu_bits)[i]);
  pthread_mutex_lock(&mutex);
  memset(places, 0, sizeof places);
  memcpy(places, cpu_bits, bytes);
  place_count = count;
  ++places_version;
  pthread_mutex_unlock(&mutex);
}

void mmm_pool_run(void (*work)(void*), void* argument, unsigned threads, unsigned) {
  const unsigned first = first_free_helper(threads - 1), end = first + threads - 1;
  if (helper_count < end) add_helpers(end);
  const unsigned count = helper_count;
  if (count <= first) return work(argument);
  lead({work, argument, helpers + first, 0, 1 + (count < end ? count : end) - first});
}

int mmm_pool_thread_number() {
  return int(reinterpret_cast<uintptr_t>(pthread_getspecific(own_number)));
}
