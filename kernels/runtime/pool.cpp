// One pool of helper threads for all kernel libraries. A caller posts an offer and starts on the
// work at once; helpers that are free join it. The caller waits only for those that did, so a
// product goes on when helpers are busy, asleep, or could not be created.
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <string.h>

#include <atomic>

#include "abi.h"
#include "runtime/spin.h"

namespace {

using mmm::spin_until;

struct Offer {
  void (*work)(void*);
  void* argument;
  unsigned seats;
  int cpu;  // the caller's
  std::atomic<unsigned> working{0};
  Offer* next = nullptr;
};

struct Pool {
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t posted = PTHREAD_COND_INITIALIZER;
  pthread_cond_t finished = PTHREAD_COND_INITIALIZER;
  Offer* offers = nullptr;
  unsigned helpers = 0;
};

Pool pool;
std::atomic<unsigned> open_seats{0};  // changed under the mutex, watched without it

// A new thread inherits its creator's CPUs, which may be a single one. Helpers take these instead.
struct Placement {
  unsigned version = 0, count = 0;
  cpu_set_t cpus[8];  // Linux allows 8192
} placement;          // under the mutex

Offer* take_seat(unsigned& placed, bool& crowded) {
  for (;;) {
    const bool seen = spin_until(crowded, [] { return open_seats > 0; });
    pthread_mutex_lock(&pool.mutex);
    if (!seen && open_seats == 0) pthread_cond_wait(&pool.posted, &pool.mutex);
    if (placed != placement.version) sched_setaffinity(0, sizeof placement.cpus, placement.cpus);
    placed = placement.version;
    crowded = pool.helpers >= placement.count;
    Offer* offer = pool.offers;
    while (offer && offer->seats == 0) offer = offer->next;
    if (offer) {
      --offer->seats;
      --open_seats;
      ++offer->working;
    }
    pthread_mutex_unlock(&pool.mutex);
    if (offer) return offer;
  }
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

void* help(void*) {
  bool crowded = true;
  for (unsigned placed = 0;;) {
    Offer* offer = take_seat(placed, crowded);
    if (!crowded && sched_getcpu() == offer->cpu) crowded = !leave_cpu(offer->cpu);
    offer->work(offer->argument);
    // The offer may be gone as soon as the count reaches zero.
    if (--offer->working > 0) continue;
    pthread_mutex_lock(&pool.mutex);
    pthread_cond_broadcast(&pool.finished);
    pthread_mutex_unlock(&pool.mutex);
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
  pthread_t thread;
  while (pool.helpers < wanted && pthread_create(&thread, &detached, help, nullptr) == 0)
    ++pool.helpers;
  sigprocmask(SIG_SETMASK, &before, nullptr);
  pthread_attr_destroy(&detached);
}

// A forked child has none of the helpers and none of the other callers: it starts afresh.
__attribute__((constructor)) void survive_forks() {
  pthread_atfork(nullptr, nullptr, [] {
    pool = Pool{};
    open_seats = 0;
  });
}

}  // namespace

void mmm_pool_place(const void* cpu_bits, int64_t bytes) {
  if (size_t(bytes) > sizeof placement.cpus) return;
  pthread_mutex_lock(&pool.mutex);
  memset(placement.cpus, 0, sizeof placement.cpus);
  memcpy(placement.cpus, cpu_bits, bytes);
  placement.count = 0;
  for (int64_t i = 0; i < bytes; ++i)
    placement.count += __builtin_popcount(static_cast<const uint8_t*>(cpu_bits)[i]);
  ++placement.version;
  pthread_mutex_unlock(&pool.mutex);
}

void mmm_pool_run(void (*work)(void*), void* argument, unsigned threads, unsigned) {
  Offer offer{work, argument, threads - 1, sched_getcpu()};
  pthread_mutex_lock(&pool.mutex);
  if (pool.helpers < offer.seats) add_helpers(offer.seats);
  offer.next = pool.offers;
  pool.offers = &offer;
  for (unsigned seat = 0; seat < offer.seats; ++seat) pthread_cond_signal(&pool.posted);
  open_seats += offer.seats;
  pthread_mutex_unlock(&pool.mutex);

  work(argument);

  pthread_mutex_lock(&pool.mutex);
  Offer** link = &pool.offers;
  while (*link != &offer) link = &(*link)->next;
  *link = offer.next;
  open_seats -= offer.seats;
  pthread_mutex_unlock(&pool.mutex);

  if (spin_until(true, [&] { return offer.working == 0; })) return;
  pthread_mutex_lock(&pool.mutex);
  while (offer.working > 0) pthread_cond_wait(&pool.finished, &pool.mutex);
  pthread_mutex_unlock(&pool.mutex);
}
