// A stand-in for libpthread.so.0 that is linked against and never shipped. glibc 2.34 moved these
// into libc under a new symbol version, which older systems lack. Linking to this asks for the
// plain names from libpthread.so.0, which every glibc resolves.
#pragma GCC visibility push(default)
extern "C" {
void pthread_create() {}
void pthread_getspecific() {}
void pthread_key_create() {}
void pthread_setspecific() {}
}
