// Enough of CUDA to run a one-dimensional kernel on the CPU, one block after another.
//
// Each CUDA thread is a fiber, which is fast. With REAL_THREADS it is an OS thread, which the
// sanitizers understand.
#include <math.h>
#include <ucontext.h>

#include <barrier>
#include <cstdlib>
#include <functional>
#include <memory>
#include <thread>
#include <typeinfo>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)

struct Index { unsigned x; };
struct alignas(16) double2 { double x, y; };
static thread_local Index blockIdx, threadIdx;

#ifdef REAL_THREADS
static std::barrier<>* block_barrier;
static void __syncthreads() { block_barrier->arrive_and_wait(); }

static bool run_block(unsigned block, unsigned threads, const std::function<void()>& body) {
    std::barrier<> barrier(threads);
    block_barrier = &barrier;
    std::vector<std::jthread> pool;
    for (unsigned t = 0; t < threads; t++)
        pool.emplace_back([&, t] {
            blockIdx.x = block, threadIdx.x = t;
            body();
            barrier.arrive_and_drop();
        });
    return true;
}
#else
static ucontext_t scheduler, fibers[1024];
static const std::function<void()>* fiber_body;
static unsigned finished;
static void __syncthreads() { swapcontext(&fibers[threadIdx.x], &scheduler); }

// Returns false if some threads end while others wait at a barrier.
static bool run_block(unsigned block, unsigned threads, const std::function<void()>& body) {
    constexpr size_t stack_size = 1 << 15;
    static auto stacks = std::make_unique_for_overwrite<char[]>(1024 * stack_size);
    blockIdx.x = block, fiber_body = &body, finished = 0;
    for (unsigned t = 0; t < threads; t++) {
        getcontext(&fibers[t]);
        fibers[t].uc_stack = {&stacks[t * stack_size], 0, stack_size};
        fibers[t].uc_link = &scheduler;
        makecontext(&fibers[t], [] { (*fiber_body)(), finished++; }, 0);
    }
    while (finished == 0)
        for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++)
            swapcontext(&scheduler, &fibers[threadIdx.x]);
    return finished == threads;
}
#endif

// `arguments` holds the address of each scalar or pointer, as in cuLaunchKernel.
template <class... A>
bool run_grid(void (*kernel)(A...), unsigned blocks, unsigned threads, void** arguments,
              bool backwards) {
    const std::function<void()> body = [&] {
        [&]<size_t... I>(std::index_sequence<I...>) {
            kernel(*(A*)arguments[I]...);
        }(std::index_sequence_for<A...>{});
    };
    for (unsigned block = 0; block < blocks; block++)
        if (!run_block(backwards ? blocks - 1 - block : block, threads, body)) return false;
    return true;
}

#define EXPORT(kernel)                                                                    \
    extern "C" bool emulate(unsigned blocks, unsigned threads, void** values, bool back) { \
        return run_grid(kernel, blocks, threads, values, back);                           \
    }                                                                                     \
    extern "C" const char* signature() { return typeid(kernel).name(); }
