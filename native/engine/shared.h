/* Loads and stores of shared words. Every store by a lock holder goes through here, which keeps
 * them in program order for a repair and gives the test build a place to die before each. */
#ifndef SHM_SHARED_H
#define SHM_SHARED_H

#include "format.h"

#define SHM_INLINE static inline __attribute__((always_inline))
#define SHM_COLD __attribute__((cold, noinline))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

#ifdef SHM_CRASH_POINTS
void crash_point(void); /* In tests/support/crash.c. */
#else
#define crash_point() ((void)0)
#endif

/* Relaxed: either the lock orders it, or any recent value will do. */
SHM_INLINE uint64_t word_get(const shm_word *word) {
    return atomic_load_explicit(word, memory_order_relaxed);
}

/* Pairs with word_publish. */
SHM_INLINE uint64_t word_acquire(const shm_word *word) {
    return atomic_load_explicit(word, memory_order_acquire);
}

/* Relaxed: the lock's release orders it for the next holder. A kill stops a process between two
 * instructions and the kernel drains its stores, so a repair needs only the compiler held back. */
SHM_INLINE void word_set(shm_word *word, uint64_t value) {
    crash_point();
    atomic_store_explicit(word, value, memory_order_relaxed);
    atomic_signal_fence(memory_order_seq_cst);
}

/* Pairs with word_acquire in a reader that holds no lock. */
SHM_INLINE void word_publish(shm_word *word, uint64_t value) {
    crash_point();
    atomic_store_explicit(word, value, memory_order_release);
    atomic_signal_fence(memory_order_seq_cst);
}

/* For a counter with one writer at a time. */
SHM_INLINE void word_bump(shm_word *word) {
    atomic_store_explicit(word, word_get(word) + 1, memory_order_relaxed);
}

SHM_INLINE uint64_t u64_min(uint64_t a, uint64_t b) { return a < b ? a : b; }
SHM_INLINE uint64_t u64_max(uint64_t a, uint64_t b) { return a > b ? a : b; }
SHM_INLINE uint64_t u64_less(uint64_t a, uint64_t b) { return a > b ? a - b : 0; }

#endif
