// Every call into numpy's BLAS passes here, from Python or from a step.
//
// BLAS has one thread count for the whole process, which is held to the least that its callers
// allow. And OpenBLAS stops its threads before a fork, and hangs if one of them is at work. So a
// fork waits for the callers to leave, and new ones wait for the fork.
#include <pthread.h>
#include <unistd.h>

#include "abi.h"

namespace {

pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

// These are read and changed under the mutex.
int (*get_threads)();
void (*set_threads)(long);
int64_t unlimited;  // BLAS's own count, while it is lowered
mmm_blas_caller* callers;
pthread_t forker;
int64_t forks;  // that it has begun

struct Lock {
  Lock() { pthread_mutex_lock(&mutex); }
  ~Lock() { pthread_mutex_unlock(&mutex); }

  template <class Condition>
  void wait_while(Condition condition) const {
    while (condition()) {
      pthread_mutex_unlock(&mutex);
      usleep(200);
      pthread_mutex_lock(&mutex);
    }
  }
};

// A signal handler may multiply or fork while its own thread is inside.
bool has_caller(bool on_this_thread) {
  for (const mmm_blas_caller* caller = callers; caller; caller = caller->next)
    if ((caller->thread == pthread_self()) == on_this_thread) return true;
  return false;
}

bool another_thread_forks() { return forks && forker != pthread_self(); }

void adjust() {
  if (!get_threads) return;
  const int64_t own = unlimited ? unlimited : get_threads();
  int64_t wanted = own;
  for (const mmm_blas_caller* caller = callers; caller; caller = caller->next)
    if (caller->threads < wanted) wanted = caller->threads;
  if (unlimited || wanted < own) set_threads(wanted);
  unlimited = wanted < own ? own : 0;
}

}  // namespace

void mmm_blas_control(int (*get)(), void (*set)(long)) {
  const Lock lock;
  get_threads = get, set_threads = set;
}

void mmm_blas_enter(mmm_blas_caller* caller) {
  const Lock lock;
  lock.wait_while([] { return another_thread_forks() && !has_caller(true); });
  caller->thread = pthread_self();
  caller->next = callers;
  callers = caller;
  adjust();
}

void mmm_blas_leave(mmm_blas_caller* caller) {
  const Lock lock;
  mmm_blas_caller** link = &callers;
  while (*link && *link != caller) link = &(*link)->next;
  if (*link) *link = caller->next;
  if (unlimited) adjust();
}

void mmm_blas_before_fork() {
  const Lock lock;
  lock.wait_while(another_thread_forks);
  forker = pthread_self();
  ++forks;
  lock.wait_while([] { return has_caller(false); });
}

void mmm_blas_after_fork(int64_t in_child) {
  if (in_child) mutex = PTHREAD_MUTEX_INITIALIZER;  // a thread that waited may have held it
  const Lock lock;
  if (forks && !another_thread_forks()) --forks;
}
