/* A segment's lock: a word that names its owner. A dead owner loses it and a live one never does.
 * The semaphore only shortens waits; a lost wake-up costs one timed sleep. */
#ifndef SHM_LOCK_H
#define SHM_LOCK_H

#include "engine.h"

int lock_contended(struct shm_engine *engine, struct shm_segment *segment);
void lock_wake(struct shm_segment *segment);
/* Sleeps until the lock may be free, for a few milliseconds at most. Touches only shared memory,
 * so other threads may use the engine meanwhile. */
void lock_sleep(struct shm_segment *segment);

/* SHM_OK with the lock held, or SHM_BUSY after a short spin. */
SHM_INLINE int lock_try(struct shm_engine *engine, struct shm_segment *segment) {
    uint64_t free = 0;
    /* Acquire pairs with the store in lock_release. */
    if (likely(engine->owner && atomic_compare_exchange_strong_explicit(
                                    &segment->control->lock, &free, engine->owner,
                                    memory_order_acquire, memory_order_relaxed)))
        return SHM_OK;
    return lock_contended(engine, segment);
}

/* Returns whether anyone was waiting. */
SHM_INLINE bool lock_release(struct shm_segment *segment) {
    word_publish(&segment->control->lock, 0);
    if (likely(!word_get(&segment->control->waiters)))
        return false;
    lock_wake(segment);
    return true;
}

#endif
