// Runs programs for test_aarch64.py, which shares a file with it that both map at the same address.
// Usage: remote_runner RUNTIME KERNELS FILE ADDRESS BYTES. Each byte of input makes the call that
// starts the file, and is echoed when its status has replaced the first address.
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "abi.h"

int main(int, char** argv) {
  void* runtime = dlopen(argv[1], RTLD_NOW);
  void* kernels = dlopen(argv[2], RTLD_NOW);
  void* wanted = reinterpret_cast<void*>(atoll(argv[4]));
  void* shared =
      mmap(wanted, atoll(argv[5]), PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[3], O_RDWR), 0);
  if (!runtime || !kernels || shared != wanted) return 1;
  const auto entry = [=](const char* name) {
    return reinterpret_cast<decltype(&mmm_run)>(dlsym(kernels, name));
  };
  const mmm_call* call = static_cast<mmm_call*>(shared);
  for (char byte; read(0, &byte, 1) == 1;) {
    mmm_program* program = const_cast<mmm_program*>(call->program);
    program->pool = {reinterpret_cast<decltype(&mmm_pool_run)>(dlsym(runtime, "mmm_pool_run")),
                     reinterpret_cast<decltype(&mmm_pool_thread_number)>(
                         dlsym(runtime, "mmm_pool_thread_number")),
                     0};
    if (reinterpret_cast<decltype(&mmm_prepare)>(dlsym(kernels, "mmm_prepare"))(program)) return 1;
    int64_t status = entry("mmm_run")(call);
    while (status == MMM_PAUSED) status = entry("mmm_resume")(call);
    *static_cast<int64_t*>(shared) = status;
    if (write(1, &byte, 1) != 1) return 1;
  }
}
