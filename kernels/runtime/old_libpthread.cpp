// A stand-in for libpthread.so.0 that is linked against and never shipped. glibc 2.34 moved
// pthread_create into libc under a new symbol version, which older systems lack. Linking to this
// asks for the plain name from libpthread.so.0, which every glibc resolves.
extern "C" __attribute__((visibility("default"))) void pthread_create() {}
