// Runs jobs for test_aarch64.py, which shares a file with it that both map at the same address.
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
  struct Call {
    char* addresses[16];
    mmm_program program;
  }* const call = static_cast<Call*>(shared);
  for (char byte; read(0, &byte, 1) == 1;) {
    call->program.parallel = reinterpret_cast<mmm_parallel>(dlsym(runtime, "mmm_pool_run"));
    char* const* at = call->addresses;
    int64_t status = MMM_PAUSED;
    for (const char* name = "mmm_run"; status == MMM_PAUSED; name = "mmm_resume")
      status = reinterpret_cast<mmm_entry*>(dlsym(kernels, name))(&call->program, at[0], at[1],
                                                                  at[2], at[3], at[4], at[5]);
    call->addresses[0] = reinterpret_cast<char*>(status);
    if (write(1, &byte, 1) != 1) return 1;
  }
}
