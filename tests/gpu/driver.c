// A stand-in for NVIDIA's driver, with as much of its interface as XLA and the package use.
// stand_in.py adds a stub for every other function. These variables change its behaviour:
//   STAND_IN_LOG       a file to which the name of each launched kernel is added
//   STAND_IN_COUNTS    a file for the float instructions of the package's kernels, and copies to the host
//   STAND_IN_MAJOR     the card's generation; 8, an A100's, by default
//   STAND_IN_GIGABYTES the card's memory; 40 by default
//   STAND_IN_FAULT     "load", "crash", "idle" or "memory": how the package's kernels fail
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>
#include <unistd.h>

typedef uint32_t u32;
typedef uint64_t u64;
enum { OK = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_PTX = 218, NOT_FOUND = 500, UNSUPPORTED = 801 };
enum { PAGE = 1 << 21, MULTIPROCESSORS = 108, RESIDENT_THREADS = 2048, MOST_THREADS = 1024, THREAD_STACK = 1 << 23 };

static pthread_mutex_t lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

static int setting(const char *name, int otherwise) {
  return getenv(name) ? atoi(getenv(name)) : otherwise;
}

static int fault_is(const char *kind) {
  return getenv("STAND_IN_FAULT") && !strcmp(getenv("STAND_IN_FAULT"), kind);
}

// Memory. Each access of a kernel is checked against the list of allocations.

typedef struct { u64 start, size; } Allocation;
static Allocation allocations[1 << 16];
static int allocation_count;
char shared_memory[1 << 18] __attribute__((aligned(1024)));

static void remember(void *start, u64 size) {
  pthread_mutex_lock(&lock);
  int n = 0;
  while (n < allocation_count && allocations[n].size) n++;
  allocations[n] = (Allocation){(u64)start, size};
  allocation_count += n == allocation_count;
  pthread_mutex_unlock(&lock);
}

static Allocation *allocation_with(u64 address, u64 size) {
  for (Allocation *a = allocations; a < allocations + allocation_count; a++)
    if (address >= a->start && address + size <= a->start + a->size) return a;
  return NULL;
}

void *checked(u64 address, int size, int is_global) {
  Dl_info constant;
  int outside = is_global && !allocation_with(address, size) && !dladdr((void *)address, &constant);
  if (outside || address % size) {
    fprintf(stderr, "The stand-in met %s address.\n", outside ? "an illegal" : "a misaligned");
    abort();
  }
  return (void *)address;
}

static u64 memory_bytes(void) { return setting("STAND_IN_GIGABYTES", 40) * 1000000000ul; }

// A process and its children share one card. Each keeps the bytes that it holds in a file.
static int hold(int64_t more);

static u64 free_bytes(void) {
  int64_t left = memory_bytes(), bytes;
  char name[1000];
  DIR *folder = opendir(getenv("STAND_IN_CARD"));
  for (struct dirent *entry; (entry = readdir(folder));) {
    int process = atoi(entry->d_name);
    snprintf(name, sizeof name, "%s/%d", getenv("STAND_IN_CARD"), process);
    FILE *file = process && !kill(process, 0) ? fopen(name, "r") : NULL;
    if (file && fscanf(file, "%ld", &bytes) == 1) left -= bytes;
    if (file) fclose(file);
  }
  closedir(folder);
  return left > 0 ? left : 0;
}

static int hold(int64_t more) {
  static int64_t held;
  if (more > (int64_t)free_bytes()) return OUT_OF_MEMORY;
  char name[1000];
  snprintf(name, sizeof name, "%s/%d", getenv("STAND_IN_CARD"), getpid());
  pthread_mutex_lock(&lock);
  FILE *file = fopen(name, "w");
  fprintf(file, "%ld", held += more);
  fclose(file);
  pthread_mutex_unlock(&lock);
  return OK;
}

static void note(const char *what, u64 first, u64 second) {
  FILE *file = getenv("STAND_IN_COUNTS") ? fopen(getenv("STAND_IN_COUNTS"), "a") : NULL;
  if (file) fprintf(file, "%s %lu %lu\n", what, first, second), fclose(file);
}

// Its pages cost nothing until they are touched.
static int reserve(void **start, u64 size) {
  char *mapped = mmap(NULL, size + PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (mapped == MAP_FAILED) return OUT_OF_MEMORY;
  remember(*start = mapped + PAGE - (u64)mapped % PAGE, size);
  return OK;
}

static u64 release(void *start) {
  pthread_mutex_lock(&lock);
  Allocation *a = allocation_with((u64)start, 1);
  u64 size = a ? a->size : 0;
  if (a) munmap(start, size), a->size = 0;
  pthread_mutex_unlock(&lock);
  return size;
}

int cuMemAlloc_v2(void **start, u64 size) {
  if (hold(size) || reserve(start, size)) return OUT_OF_MEMORY;
  if (size < 1 << 26) memset(*start, 0xff, size);  // so that what no thread writes is NaN
  return OK;
}

int cuMemFree_v2(void *start) { return hold(-release(start)); }
int cuMemAddressReserve(void **start, u64 size) { return reserve(start, size); }

int cuMemGetAddressRange_v2(u64 *start, u64 *size, u64 address) {
  Allocation *a = allocation_with(address, 1);
  if (a && start) *start = a->start;
  if (a && size) *size = a->size;
  return a ? OK : NOT_FOUND;
}

#define THE_CONTEXT ((void *)0x1000)

int cuPointerGetAttribute(void *value, int attribute, u64 address) {
  enum { CONTEXT = 1, MEMORY_TYPE = 2, DEVICE_ORDINAL = 9, ON_DEVICE = 2 };
  if (!allocation_with(address, 1)) return INVALID_VALUE;
  if (attribute == CONTEXT) *(void **)value = THE_CONTEXT;
  if (attribute == MEMORY_TYPE) *(int *)value = ON_DEVICE;
  if (attribute == DEVICE_ORDINAL) *(int *)value = 0;
  return OK;
}

int cuMemAddressFree(void *start) { release(start); return OK; }
int cuMemHostAlloc(void **start, u64 size) { return posix_memalign(start, 4096, size) ? OUT_OF_MEMORY : OK; }
int cuMemGetInfo_v2(u64 *left, u64 *total) { *left = free_bytes(), *total = memory_bytes(); return OK; }
int cuMemCreate(u64 *handle, u64 size) { return hold(*handle = size); }
int cuMemRelease(u64 handle) { return hold(-handle); }

#define COPIES(name) \
  int name(void *target, void *source, u64 size) { memmove(target, source, size); return OK; }
COPIES(cuMemcpyHtoD_v2) COPIES(cuMemcpyHtoDAsync_v2) COPIES(cuMemcpyAsync)
COPIES(cuMemcpyDtoD_v2) COPIES(cuMemcpyDtoDAsync_v2)

int cuMemcpyDtoH_v2(void *target, void *source, u64 size) {
  note("to_host", size, 0);
  return cuMemcpyDtoD_v2(target, source, size);
}

int cuMemcpyDtoHAsync_v2(void *target, void *source, u64 size) { return cuMemcpyDtoH_v2(target, source, size); }

#define FILLS(name, type) \
  int name(type *target, type value, u64 count) { while (count--) *target++ = value; return OK; }
FILLS(cuMemsetD8_v2, uint8_t) FILLS(cuMemsetD8Async, uint8_t)
FILLS(cuMemsetD32_v2, u32) FILLS(cuMemsetD32Async, u32)

// Modules. translate.py turns PTX into a library, with a `Kernel` for each entry.

typedef struct {
  void (*run)(void **parameters, const u32 *indices);
  const char *name;
  int parameter_count, synchronises, frame_bytes;
} Kernel;

static int is_ours(const Kernel *kernel) { return !strcmp(kernel->name, "entry"); }

int cuModuleLoadData(void **module, const char *text) {
  if (strncmp(text, "//", 2) && !strstr(text, ".version")) {  // one of XLA's own binaries
    *module = dlopen("libm.so.6", RTLD_NOW);
    return OK;
  }
  if (fault_is("load") && strstr(text, ".entry entry(")) return INVALID_PTX;
  char source[] = FOLDER "/modules/XXXXXX", command[2000], library[2000] = "";
  FILE *file = fdopen(mkstemp(source), "w");
  fputs(text, file);
  fclose(file);
  snprintf(command, sizeof command, TRANSLATE " '%s'", source);
  FILE *translator = popen(command, "r");
  fgets(library, sizeof library, translator);
  pclose(translator);
  remove(source);
  return *library && (*module = dlopen(library, RTLD_NOW)) ? OK : INVALID_PTX;
}

int cuModuleLoadDataEx(void **module, const char *text, u32 count, int *options, void **values) {
  enum { INFO_LOG_BYTES = 4, ERROR_LOG_BYTES = 6 };
  for (u32 n = 0; n < count; n++)
    if (options[n] == INFO_LOG_BYTES || options[n] == ERROR_LOG_BYTES) values[n] = 0;
  return cuModuleLoadData(module, text);
}

int cuModuleLoadFatBinary(void **module, const char *text) { return cuModuleLoadData(module, text); }

static void *symbol(void *module, const char *prefix, const char *name) {
  char whole[1000];
  snprintf(whole, sizeof whole, "%s_%s", prefix, name);
  for (char *c = whole; (c = strchr(c, '$'));) *c = '_';
  return dlsym(module, whole);
}

int cuModuleGetFunction(Kernel **kernel, void *module, const char *name) {
  return (*kernel = symbol(module, "kernel", name)) ? OK : NOT_FOUND;
}

int cuModuleGetGlobal_v2(void **start, u64 *size, void *module, const char *name) {
  void *array = symbol(module, "array", name);
  if (!array) return NOT_FOUND;
  u64 bytes = *(u64 *)symbol(module, "size", name);
  if (start) *start = array;
  if (size) *size = bytes;
  remember(array, bytes);
  return OK;
}

int cuFuncGetAttribute(int *value, int attribute, Kernel *kernel) {
  enum { THREADS = 0, LOCAL_BYTES = 3, REGISTERS = 4 };
  *value = attribute == THREADS ? MOST_THREADS : attribute == REGISTERS ? 32 : 0;
  if (attribute == LOCAL_BYTES) *value = kernel->frame_bytes;
  return OK;
}

// Launches. Threads run one after another; those that must wait for each other are coroutines.

typedef struct { u32 grid[3], block[3]; } Shape;
typedef struct {
  ucontext_t context;
  u32 indices[12];  // %tid, %ntid, %ctaid and %nctaid
  u32 offered;      // to the other threads of its warp
  u64 meetings[2];  // that it has reached: of the block, and of the warp
  u64 executed;     // float instructions, if they are counted
  int is_done;
} Thread;

static struct { Kernel *kernel; void **parameters; int count, current; } running;
static Thread threads[MOST_THREADS];
static ucontext_t scheduler;

static void meet(int kind, int first, int count) {
  Thread *self = &threads[running.current];
  self->meetings[kind]++;
  for (int n = first; n < first + count && n < running.count; n++)
    while (!threads[n].is_done && threads[n].meetings[kind] < self->meetings[kind])
      swapcontext(&self->context, &scheduler);
}

void barrier(void) { meet(0, 0, running.count); }
void warp_barrier(void) { meet(1, running.current & ~31, 32); }
void count_instruction(void) { threads[running.current].executed++; }

u32 shuffle(u32 value, int lane) {
  int first = running.current & ~31;
  threads[running.current].offered = value;
  meet(1, first, 32);
  value = threads[first + lane].offered;
  meet(1, first, 32);
  return value;
}

static void run_thread(void) {
  Thread *self = &threads[running.current];
  running.kernel->run(running.parameters, self->indices);
  self->is_done = 1;
}

static void set_indices(u32 *indices, u64 number, const u32 *sizes) {
  for (int axis = 0; axis < 3; number /= sizes[axis++]) {
    indices[axis] = number % sizes[axis];
    indices[3 + axis] = sizes[axis];
  }
}

static void run_block(const Shape *shape, u64 block) {
  static char *stacks[MOST_THREADS];
  for (int n = 0; n < running.count; n++) {
    Thread *thread = &threads[running.current = n];
    set_indices(thread->indices, n, shape->block);
    set_indices(thread->indices + 6, block, shape->grid);
    thread->is_done = thread->executed = thread->meetings[0] = thread->meetings[1] = 0;
    if (!running.kernel->synchronises) {
      run_thread();
      continue;
    }
    if (!stacks[n]) stacks[n] = malloc(THREAD_STACK);
    getcontext(&thread->context);
    thread->context.uc_stack = (stack_t){.ss_sp = stacks[n], .ss_size = THREAD_STACK};
    thread->context.uc_link = &scheduler;
    makecontext(&thread->context, run_thread, 0);
  }
  for (int unfinished = 1; unfinished;) {
    unfinished = 0;
    for (int n = 0; n < running.count; n++)
      if (!threads[n].is_done) {
        swapcontext(&scheduler, &threads[running.current = n].context);
        unfinished = 1;
      }
  }
}

// The driver reserves the largest frame so far for every thread that the card could hold.
static u64 stack_bytes = 1024;
int cuCtxGetLimit(u64 *value, int limit) { *value = limit ? 0 : stack_bytes; return OK; }

static int reserve_frames(u64 bytes) {
  if (bytes <= stack_bytes) return OK;
  if (hold((bytes - stack_bytes) * MULTIPROCESSORS * RESIDENT_THREADS)) return OUT_OF_MEMORY;
  stack_bytes = bytes;
  return OK;
}

// Adds the instructions of the last block: its threads' own, and 32 times those of each warp's dearest.
static void add_instructions(u64 *by_threads, u64 *by_warps) {
  for (int first = 0; first < running.count; first += 32) {
    u64 most = 0;
    for (int n = first; n < first + 32 && n < running.count; n++) {
      *by_threads += threads[n].executed;
      if (threads[n].executed > most) most = threads[n].executed;
    }
    *by_warps += 32 * most;
  }
}

static int launch(Kernel *kernel, const Shape *shape, void **parameters) {
  u64 blocks = (u64)shape->grid[0] * shape->grid[1] * shape->grid[2];
  int count = shape->block[0] * shape->block[1] * shape->block[2];
  if (!blocks || shape->grid[0] > INT32_MAX || count > MOST_THREADS) return INVALID_VALUE;
  if (reserve_frames(kernel->frame_bytes)) return OUT_OF_MEMORY;
  if (is_ours(kernel) && fault_is("memory")) return OUT_OF_MEMORY;
  if (is_ours(kernel) && fault_is("crash")) abort();
  if (is_ours(kernel) && fault_is("idle")) return OK;
  pthread_mutex_lock(&lock);
  if (getenv("STAND_IN_LOG")) {
    FILE *log = fopen(getenv("STAND_IN_LOG"), "a");
    fprintf(log, "%s\n", kernel->name);
    fclose(log);
  }
  running.kernel = kernel, running.parameters = parameters, running.count = count;
  u64 by_threads = 0, by_warps = 0;
  for (u64 block = 0; block < blocks; block++) {
    run_block(shape, block);
    add_instructions(&by_threads, &by_warps);
  }
  if (is_ours(kernel)) note("instructions", by_threads, by_warps), note("frame", kernel->frame_bytes, 0);
  pthread_mutex_unlock(&lock);
  return OK;
}

int cuLaunchKernel(Kernel *kernel, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x, u32 block_y,
                   u32 block_z, u32 shared_bytes, void *stream, void **parameters) {
  return launch(kernel, &(Shape){{grid_x, grid_y, grid_z}, {block_x, block_y, block_z}}, parameters);
}

int cuLaunchKernelEx(Shape *shape, Kernel *kernel, void **parameters) { return launch(kernel, shape, parameters); }
int cuLaunchHostFunc(void *stream, void (*call)(void *), void *data) { call(data); return OK; }
int cuStreamAddCallback(void *stream, void (*call)(void *, int, void *), void *data) { call(stream, OK, data); return OK; }

// Graphs, whose nodes run in the order in which they were added.

enum { KERNEL_NODE, COPY_NODE, FILL_NODE, CHILD_NODE = 4, EMPTY_NODE };
typedef struct { Kernel *kernel; Shape shape; u32 shared_bytes; void **parameters; } Launch;
typedef struct { u64 unread[6]; void *source; u64 also_unread[10]; void *target; u64 rest[4], size; } Copy;
typedef struct { char *target; u64 pitch; u32 value, item_size; u64 count; } Fill;
typedef struct Graph Graph;
typedef struct {
  int type;
  union { Launch launch; Copy copy; Fill fill; Graph *child; };
  u64 values[1024];
  void *addresses[1024];  // of the values
} Node;
struct Graph { int count; Node *nodes[4096]; };

static Node *add_node(Node **node, Graph *graph, int type) {
  *node = graph->nodes[graph->count++] = calloc(1, sizeof(Node));
  (*node)->type = type;
  return *node;
}

int cuGraphExecKernelNodeSetParams_v2(Graph *graph, Node *node, Launch *given) {
  node->launch = *given;
  for (int n = 0; n < given->kernel->parameter_count; n++) {
    node->values[n] = *(u64 *)given->parameters[n];
    node->addresses[n] = &node->values[n];
  }
  return OK;
}

int cuGraphExecMemcpyNodeSetParams(Graph *graph, Node *node, Copy *given) { node->copy = *given; return OK; }
int cuGraphExecMemsetNodeSetParams(Graph *graph, Node *node, Fill *given) { node->fill = *given; return OK; }

#define ADDS(name, type, set) \
  int name(Node **node, Graph *graph, void *after, u64 count, void *given) { \
    return set(graph, add_node(node, graph, type), given); \
  }
ADDS(cuGraphAddKernelNode_v2, KERNEL_NODE, cuGraphExecKernelNodeSetParams_v2)
ADDS(cuGraphAddMemcpyNode, COPY_NODE, cuGraphExecMemcpyNodeSetParams)
ADDS(cuGraphAddMemsetNode, FILL_NODE, cuGraphExecMemsetNodeSetParams)

int cuGraphAddNode_v2(Node **node, Graph *graph, void *after, void *edges, u64 count, int *given) {
  switch (given[0]) {
    case KERNEL_NODE: return cuGraphAddKernelNode_v2(node, graph, after, count, given + 4);
    case COPY_NODE: return cuGraphAddMemcpyNode(node, graph, after, count, given + 8);
    case FILL_NODE: return cuGraphAddMemsetNode(node, graph, after, count, given + 4);
    default: return UNSUPPORTED;
  }
}

int cuGraphAddChildGraphNode(Node **node, Graph *graph, void *after, u64 count, Graph *child) {
  add_node(node, graph, CHILD_NODE)->child = child;
  return OK;
}

int cuGraphGetNodes(Graph *graph, Node **nodes, u64 *count) {
  if (nodes) memcpy(nodes, graph->nodes, sizeof(Node *) * graph->count);
  *count = graph->count;
  return OK;
}

int cuGraphLaunch(Graph *graph, void *stream) {
  int error = OK;
  for (int n = 0; n < graph->count && !error; n++) {
    Node *node = graph->nodes[n];
    if (node->type == KERNEL_NODE) error = launch(node->launch.kernel, &node->launch.shape, node->addresses);
    if (node->type == CHILD_NODE) error = cuGraphLaunch(node->child, stream);
    if (node->type == COPY_NODE) memmove(node->copy.target, node->copy.source, node->copy.size);
    for (u64 k = 0; node->type == FILL_NODE && k < node->fill.count; k++)
      memcpy(node->fill.target + k * node->fill.item_size, &node->fill.value, node->fill.item_size);
  }
  return error;
}

int cuGraphCreate(Graph **graph) { *graph = calloc(1, sizeof(Graph)); return OK; }
int cuGraphAddEmptyNode(Node **node, Graph *graph) { add_node(node, graph, EMPTY_NODE); return OK; }
int cuGraphInstantiateWithFlags(Graph **executable, Graph *graph) { *executable = graph; return OK; }
int cuGraphNodeGetType(Node *node, int *type) { *type = node->type; return OK; }

// The card, its one context, and cuDNN, which XLA wants to exist although nothing here uses it.

int cuDeviceGetAttribute(int *value, int attribute) {
  enum { MAJOR = 75, COUNT = 200 };
  static const int a100[COUNT] = {
    [1] = MOST_THREADS, [2] = 1024, [3] = 1024, [4] = 64,  // the limits of a block
    [5] = INT32_MAX, [6] = 65535, [7] = 65535,             // and of a grid
    [8] = 49152, [81] = 167936, [97] = 166912, [111] = 1024,  // shared memory
    [12] = 65536, [82] = 65536,                            // registers
    [10] = 32, [16] = MULTIPROCESSORS, [39] = RESIDENT_THREADS, [106] = 32,  // warps and cores
    [13] = 1410000, [36] = 1593000, [37] = 5120, [38] = 41943040,  // clocks, bus and cache
    [40] = 2, [41] = 1, [102] = 1,                         // copy engines and virtual memory
  };
  *value = attribute == MAJOR ? setting("STAND_IN_MAJOR", 8) : attribute < COUNT ? a100[attribute] : 0;
  return OK;
}

static __thread void *current_context;

#define GIVES(name, type, answer) int name(type *value) { *value = answer; return OK; }
GIVES(cuDeviceGetCount, int, 1) GIVES(cudaGetDeviceCount, int, 1)
GIVES(cuDeviceGet, int, 0) GIVES(cuCtxGetDevice, int, 0) GIVES(cudaGetDevice, int, 0)
GIVES(cuDriverGetVersion, int, CUDA_VERSION) GIVES(cudaDriverGetVersion, int, CUDA_VERSION)
GIVES(cudaRuntimeGetVersion, int, CUDA_VERSION)
GIVES(cuOccupancyMaxActiveBlocksPerMultiprocessorWithFlags, int, 2)
GIVES(cuDeviceTotalMem_v2, u64, memory_bytes()) GIVES(cuMemGetAllocationGranularity, u64, 1 << 21)
GIVES(cuDevicePrimaryCtxRetain, void *, THE_CONTEXT) GIVES(cuCtxGetCurrent, void *, current_context)
GIVES(cuStreamCreate, void *, malloc(8)) GIVES(cuStreamCreateWithPriority, void *, malloc(8))
GIVES(cuEventCreate, void *, malloc(8)) GIVES(cuEventElapsedTime, float, 1)
GIVES(cudnnCreate, void *, malloc(8))

int cuCtxSetCurrent(void *context) { current_context = context; return OK; }
int cuDevicePrimaryCtxRelease_v2(int card) { return OK; }
int cuDevicePrimaryCtxGetState(int card, u32 *flags, int *active) { *flags = *active = 0; return OK; }
int cuCtxGetStreamPriorityRange(int *least, int *most) { *least = 0, *most = -5; return OK; }
int cuStreamGetCtx(void *stream, void **context) { *context = THE_CONTEXT; return OK; }
int cuStreamIsCapturing(void *stream, int *status) { *status = 0; return OK; }
int cuDeviceGetName(char *name) { sprintf(name, "stand-in for sm_%d0", setting("STAND_IN_MAJOR", 8)); return OK; }
int cuDeviceGetPCIBusId(char *name) { strcpy(name, "0000:ff:00.0"); return OK; }
int cuGetErrorString(int error, char **text) { asprintf(text, error == OUT_OF_MEMORY ? "out of memory" : "error %d of the stand-in", error); return OK; }
int cuGetErrorName(int error, char **text) { return cuGetErrorString(error, text); }
int cudnnDestroy(void) { return OK; }
int cudnnSetStream(void) { return OK; }
u64 cudnnGetVersion(void) { return 99900; }
int cudnnGetProperty(int part, int *value) { *value = part == 0 ? 9 : part == 1 ? 99 : 0; return OK; }
