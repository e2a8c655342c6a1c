/* Preloaded into a process, this tallies its OpenCL copies and kernel launches. */
#include <dlfcn.h>
#include <stddef.h>

struct {
    long waits, bytes, kernels;
} tally;

typedef int Copy(void *, void *, unsigned, size_t, size_t, void *, unsigned, void *, void *);
typedef int Launch(void *, void *, unsigned, void *, void *, void *, unsigned, void *, void *);

/* OpenMM opens its plugin privately, so RTLD_NEXT would not reach the real library. */
static void *real(const char *symbol) {
    static void *library;
    if (!library) library = dlopen("libOpenCL.so.1", RTLD_LAZY);
    return dlsym(library, symbol);
}

static Copy *counted(const char *symbol, unsigned blocks, size_t bytes) {
    if (blocks) tally.waits++;
    tally.bytes += bytes;
    return real(symbol);
}

int clEnqueueReadBuffer(void *queue, void *buffer, unsigned blocks, size_t offset, size_t bytes,
                        void *host, unsigned events, void *after, void *event) {
    Copy *copy = counted(__func__, blocks, bytes);
    return copy(queue, buffer, blocks, offset, bytes, host, events, after, event);
}

int clEnqueueWriteBuffer(void *queue, void *buffer, unsigned blocks, size_t offset, size_t bytes,
                         void *host, unsigned events, void *after, void *event) {
    Copy *copy = counted(__func__, blocks, bytes);
    return copy(queue, buffer, blocks, offset, bytes, host, events, after, event);
}

int clEnqueueNDRangeKernel(void *queue, void *kernel, unsigned rank, void *offset, void *global,
                           void *local, unsigned events, void *after, void *event) {
    Launch *launch = real(__func__);
    tally.kernels++;
    return launch(queue, kernel, rank, offset, global, local, events, after, event);
}
