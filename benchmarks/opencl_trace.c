/* Preloaded into a process, this lists its OpenCL calls and the host's time between them. */
#include <dlfcn.h>
#include <stddef.h>
#include <string.h>
#include <time.h>

enum { KERNEL, PAIR_KERNEL, MESH_KERNEL, OTHER_FORCE_KERNEL, COPY, BLOCKING_COPY, WATCHED_COPY, WAIT };
enum { ROWS = 1 << 20, BUFFERS = 256, SMALL = 4096, KERNEL_NAME = 0x1190 };

/* Set from Python. Without `forces`, no pair or mesh kernel runs. While `dry`, none runs at all. */
int forces = 1, dry, recording, length;
struct { double kind, seconds, bytes; } trace[ROWS];

static double returned, unrecorded;
static void *finished_event;
static struct { void *buffer; char bytes[SMALL]; } memory[BUFFERS];

/* OpenMM opens its plugin privately, so RTLD_NEXT would not reach the real library. */
#define REAL(name) ({ static int (*found)(); \
    found ? found : (found = dlsym(dlopen("libOpenCL.so.1", RTLD_LAZY), name)); })

static double clock_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void enter(void) { unrecorded += clock_now() - returned; }

static int leave(int kind, size_t bytes, int status) {
    if (kind >= 0 && recording && length < ROWS) {
        trace[length].kind = kind, trace[length].seconds = unrecorded, trace[length++].bytes = bytes;
    }
    if (kind >= 0) unrecorded = 0;
    returned = clock_now();
    return status;
}

void begin(void) { length = 0, recording = 1, leave(-1, 0, 0), unrecorded = 0; }
void end(void) { enter(), leave(WAIT, 0, 0), recording = 0; }

static int skip(void **event) {
    if (event) REAL("clRetainEvent")(*event = finished_event);
    return 0;
}

static int classify(void *kernel) {
    static const char *const others[] = {"Block", "sort", "Sort", "Bucket", "computeRange",
                                         "grid", "Grid", "Spread", "reciprocal", "FFT", NULL};
    char name[200] = "";
    REAL("clGetKernelInfo")(kernel, KERNEL_NAME, sizeof name, name, NULL);
    if (!strcmp(name, "computeNonbonded")) return PAIR_KERNEL;
    if (!strcmp(name, "gridSpreadCharge")) return MESH_KERNEL;
    for (int i = 0; others[i]; i++)
        if (strstr(name, others[i])) return OTHER_FORCE_KERNEL;
    return KERNEL;
}

int clEnqueueNDRangeKernel(void *queue, void *kernel, unsigned rank, void *offset, void *global,
                           void *local, unsigned count, void *after, void **event) {
    enter();
    int kind = classify(kernel), idle = !event && (dry || (kind != KERNEL && !forces));
    return leave(kind, 0, idle ? 0 : REAL(__func__)(queue, kernel, rank, offset, global, local,
                                                    count, after, event));
}

/* In a dry run a small buffer, such as an energy, reads as it last did. */
int clEnqueueReadBuffer(void *queue, void *buffer, unsigned blocks, size_t offset, size_t bytes,
                        void *host, unsigned count, void *after, void **event) {
    enter();
    int slot = 0, kind = blocks ? BLOCKING_COPY : event ? WATCHED_COPY : COPY;
    while (slot < BUFFERS - 1 && memory[slot].buffer && memory[slot].buffer != buffer) slot++;
    if (dry && bytes <= SMALL && memory[slot].buffer == buffer && (finished_event || !event)) {
        memcpy(host, memory[slot].bytes, bytes);
        return leave(kind, bytes, skip(event));
    }
    int status = REAL(__func__)(queue, buffer, 1, offset, bytes, host, count, after, event);
    if (bytes <= SMALL) memory[slot].buffer = buffer, memcpy(memory[slot].bytes, host, bytes);
    if (event && !finished_event) REAL("clRetainEvent")(finished_event = *event);
    return leave(kind, bytes, status);
}

int clEnqueueWriteBuffer(void *queue, void *buffer, unsigned blocks, size_t offset, size_t bytes,
                         void *host, unsigned count, void *after, void **event) {
    enter();
    int idle = dry && bytes <= SMALL && !event;
    return leave(blocks ? BLOCKING_COPY : COPY, bytes,
                 idle ? 0 : REAL(__func__)(queue, buffer, 1, offset, bytes, host, count, after, event));
}

int clEnqueueCopyBuffer(void *queue, void *from, void *to, size_t from_offset, size_t to_offset,
                        size_t bytes, unsigned count, void *after, void **event) {
    enter();
    return leave(KERNEL, 0, dry && !event ? 0 : REAL(__func__)(queue, from, to, from_offset,
                                                               to_offset, bytes, count, after, event));
}

int clWaitForEvents(unsigned count, void **events) {
    enter();
    return leave(WAIT, 1, dry && *events == finished_event ? 0 : REAL(__func__)(count, events));
}

int clFinish(void *queue) { return enter(), leave(WAIT, 0, dry ? 0 : REAL(__func__)(queue)); }
int clFlush(void *queue) { return enter(), leave(-1, 0, dry ? 0 : REAL(__func__)(queue)); }

int clSetKernelArg(void *kernel, unsigned index, size_t bytes, void *value) {
    return enter(), leave(-1, 0, REAL(__func__)(kernel, index, bytes, value));
}
