/* A stand-in for NVIDIA's driver and for cuFFT, with two GPUs that compute nothing.

   OpenMM's real CUDA plugin runs all its host code against it, and compiles every kernel with
   NVRTC. Device memory is the host's. Only the kernels that store positions and velocities are
   imitated, and every sum over the atoms gives `result_of_sums`. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, DEVICE_UNAVAILABLE = 46, FILE_NOT_FOUND = 301, NOT_SUPPORTED = 801 };
enum { SHARED_MEMORY = 8, WARP_SIZE = 10, MULTIPROCESSORS = 16, CAPABILITY_MAJOR = 75, CAPABILITY_MINOR = 76 };
enum { DEVICES = 2, MOST_THREADS = 1024, NAME = 96, DEEPEST = 64 };

typedef struct { int device; } Context;
typedef struct { char name[NAME], module[NAME]; } Function;

/* Python sets this. */
double result_of_sums = 1;

static int exclusive;
static Context *occupant;
static FILE *trace;
static __thread Context *stack[DEEPEST];
static __thread int depth;

/* In exclusive mode there is one device, which takes one context at a time. */
void set_exclusive(int on) {
    exclusive = on;
    occupant = NULL;
}

/* Until the next call, each request is a line of this file. An empty path ends that. */
void trace_to(const char *path) {
    if (trace) fclose(trace);
    trace = *path ? fopen(path, "w") : NULL;
}

static int note(const char *kind, const char *name, const char *module, size_t bytes) {
    int device = depth && stack[depth - 1] ? stack[depth - 1]->device : 0;
    if (trace) fprintf(trace, "%s %s %s %zu %d\n", kind, name, module, bytes, device);
    return SUCCESS;
}

#define SUCCEEDS(function) int function() { return SUCCESS; }
#define ANSWERS(function, type, value) int function(type *answer) { *answer = value; return SUCCESS; }
#define WAITS(function) int function() { return note("wait", "-", "-", 0); }
#define COPIES(function, kind) int function(void *to, void *from, size_t bytes) { \
    memcpy(to, from, bytes); \
    return note(kind, "-", "-", bytes); }

/* Devices, each like an RTX 4090. */
SUCCEEDS(cuInit)
SUCCEEDS(cuProfilerStop)
ANSWERS(cuDriverGetVersion, int, 12090)
ANSWERS(cuDeviceGetCount, int, exclusive ? 1 : DEVICES)
ANSWERS(cuDeviceCanAccessPeer, int, 0)

int cuDeviceGet(int *device, int index) {
    *device = index;
    return SUCCESS;
}

int cuDeviceGetName(char *name, int length) {
    snprintf(name, length, "stand-in");
    return SUCCESS;
}

int cuDeviceGetAttribute(int *value, int attribute) {
    switch (attribute) {
        case SHARED_MEMORY: *value = 49152; break;
        case WARP_SIZE: *value = 32; break;
        case MULTIPROCESSORS: *value = 128; break;
        case CAPABILITY_MAJOR: *value = 8; break;
        case CAPABILITY_MINOR: *value = 9; break;
        default: *value = MOST_THREADS;
    }
    return SUCCESS;
}

int cuGetErrorName(int error, const char **name) {
    *name = error == DEVICE_UNAVAILABLE ? "CUDA_ERROR_DEVICE_UNAVAILABLE" : "CUDA_ERROR_UNKNOWN";
    return SUCCESS;
}

/* NVRTC asks for the driver's own cache. */
int cuGetExportTable(void **table) {
    *table = NULL;
    return NOT_SUPPORTED;
}

/* Contexts. */
SUCCEEDS(cuCtxEnablePeerAccess)
SUCCEEDS(cuCtxSetCacheConfig)

int cuCtxPushCurrent_v2(Context *context) {
    stack[depth++] = context;
    return SUCCESS;
}

int cuCtxPopCurrent_v2(Context **context) {
    *context = depth ? stack[--depth] : NULL;
    return SUCCESS;
}

int cuCtxSetCurrent(Context *context) {
    if (depth) depth--;
    return cuCtxPushCurrent_v2(context);
}

int cuCtxCreate_v2(Context **context, unsigned flags, int device) {
    if (exclusive && occupant) return DEVICE_UNAVAILABLE;
    *context = malloc(sizeof(Context));
    occupant = *context;
    (*context)->device = device;
    cuCtxPushCurrent_v2(*context);
    return note("context", "-", "-", 0);
}

int cuCtxDestroy_v2(Context *context) {
    if (context == occupant) occupant = NULL;
    return SUCCESS;
}

/* Streams and events. */
ANSWERS(cuStreamCreate, void *, &trace)
ANSWERS(cuEventCreate, void *, &trace)
SUCCEEDS(cuStreamDestroy_v2)
SUCCEEDS(cuStreamWaitEvent)
SUCCEEDS(cuEventDestroy_v2)
SUCCEEDS(cuEventRecord)
WAITS(cuCtxSynchronize)
WAITS(cuStreamSynchronize)
WAITS(cuEventSynchronize)

/* Memory. */
COPIES(cuMemcpyAsync, "copy")
COPIES(cuMemcpyDtoDAsync_v2, "copy")
COPIES(cuMemcpyDtoHAsync_v2, "copy")
COPIES(cuMemcpyHtoDAsync_v2, "copy")
COPIES(cuMemcpyDtoH_v2, "wait")
COPIES(cuMemcpyHtoD_v2, "wait")

int cuMemAlloc_v2(void **memory, size_t bytes) {
    *memory = calloc(bytes, 1);
    return SUCCESS;
}

int cuMemFree_v2(void *memory) {
    free(memory);
    return SUCCESS;
}

int cuMemHostAlloc(void **memory, size_t bytes) { return cuMemAlloc_v2(memory, bytes); }
int cuMemFreeHost(void *memory) { return cuMemFree_v2(memory); }

int cuMemHostGetDevicePointer_v2(void **memory, void *host) {
    *memory = host;
    return SUCCESS;
}

/* Modules. Each is named by the FNV-1a hash of its compiled code. */
int cuModuleLoad(char **module, const char *path) {
    FILE *file = fopen(path, "r");
    if (!file) return FILE_NOT_FOUND;
    unsigned long long hash = 14695981039346656037ULL;
    for (int byte; (byte = getc(file)) != EOF;)
        if (byte) hash = (hash ^ byte) * 1099511628211ULL;
    fclose(file);
    *module = malloc(NAME);
    snprintf(*module, NAME, "%016llx", hash);
    return SUCCESS;
}

int cuModuleLoadDataEx() { return NOT_SUPPORTED; }

int cuModuleGetFunction(Function **function, const char *module, const char *name) {
    *function = malloc(sizeof(Function));
    snprintf((*function)->name, NAME, "%s", name);
    snprintf((*function)->module, NAME, "%s", module);
    return SUCCESS;
}

/* Kernels. */
ANSWERS(cuFuncGetAttribute, int, MOST_THREADS)

#define SPREAD_TRIPLES(type, arguments) { \
    type *from = *(type **) arguments[0], *to = *(type **) arguments[1]; \
    for (int atom = 0; atom < *(int *) arguments[2]; atom++) \
        memcpy(to + 4 * atom, from + 3 * atom, 3 * sizeof(type)); }

int cuLaunchKernel(Function *kernel, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                   unsigned threads, unsigned threads_y, unsigned threads_z,
                   unsigned shared_bytes, void *stream, void **arguments) {
    if (!blocks || !threads || threads > MOST_THREADS) return INVALID_VALUE;
    if (!strcmp(kernel->name, "copyFloatBuffer")) SPREAD_TRIPLES(float, arguments)
    if (!strcmp(kernel->name, "copyDoubleBuffer")) SPREAD_TRIPLES(double, arguments)
    if (!strcmp(kernel->name, "computeFloatSum")) **(float **) arguments[1] = result_of_sums;
    if (!strcmp(kernel->name, "computeDoubleSum")) **(double **) arguments[1] = result_of_sums;
    return note("launch", kernel->name, kernel->module, 0);
}

/* cuFFT. */
SUCCEEDS(cufftPlan3d)
SUCCEEDS(cufftSetStream)
SUCCEEDS(cufftDestroy)
SUCCEEDS(cufftExecC2C)
SUCCEEDS(cufftExecC2R)
SUCCEEDS(cufftExecR2C)
SUCCEEDS(cufftExecD2Z)
SUCCEEDS(cufftExecZ2D)
SUCCEEDS(cufftExecZ2Z)
